"""Draw values on the scalp, as seen from above with the nose up.

All maps of a figure share one pair of axes, whose unit is the inch. A pair for each would take seconds.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.patches import Polygon
from scipy.interpolate import RBFInterpolator
from scipy.spatial import ConvexHull

FEWEST_POSITIONS = 3
_LEAST_RADIUS, _REACH = 1.15, 0.2
_MOST_NAMED, _MOST_DOTTED = 24, 70
_CYCLIC = "twilight_shifted"
_CIRCLE = np.exp(1j * np.linspace(0, 2 * np.pi, 49))
_NOSE = np.array([-0.14 + 0.99j, 1.13j, 0.14 + 0.99j])
_EAR = 1 + 0.07 * np.cos(np.linspace(-1.7, 1.7, 9)) + 0.17j * np.sin(np.linspace(-1.7, 1.7, 9))
_OUTLINE = np.r_[_CIRCLE, np.nan, _NOSE, np.nan, _EAR, np.nan, -_EAR]


class ColourScale(NamedTuple):
    low: float
    high: float
    palette: str

    @classmethod
    def of_means(cls, maps: Sequence[np.ndarray], *, is_circular: bool) -> "ColourScale":
        if is_circular:
            return cls(-180, 180, _CYCLIC)
        known = np.concatenate(maps)
        known = known[~np.isnan(known)]
        low, high = (known.min(), known.max()) if len(known) else (0, 1)
        return cls(low, high if high > low else low + (abs(low) or 1) / 10, "viridis")

    @classmethod
    def around_zero(cls, maps: Sequence[np.ndarray]) -> "ColourScale":
        largest = np.fmax.reduce(np.abs(np.concatenate(maps)), initial=0) or 1
        return cls(-largest, largest, "coolwarm")


class Head:
    """Where the electrodes lie in a circle of radius 1, and how the colours between them follow."""

    def __init__(self, electrodes: pd.DataFrame) -> None:
        self.is_placed = electrodes["x"].notna().to_numpy()
        self.names = list(electrodes.loc[self.is_placed, "name"])
        points = electrodes.loc[self.is_placed, ["x", "y"]].to_numpy(float) @ [1, 1j]
        self.points = points / max(_LEAST_RADIUS, 1.06 * np.abs(points).max(initial=0))
        self._weights: dict[tuple[bytes, int], np.ndarray] = {}

    def area(self, is_known: np.ndarray) -> np.ndarray:
        """The corners of what is coloured. It reaches only a little beyond the electrodes."""
        around = (self.points[is_known, None] + _REACH * _CIRCLE[::2]).ravel()
        corners = around[ConvexHull(np.c_[around.real, around.imag]).vertices]
        edges = np.linspace(corners, np.roll(corners, -1), 4, endpoint=False).T.ravel()
        return edges / np.maximum(np.abs(edges), 1)

    def image(self, values: np.ndarray, pixels: int, *, is_circular: bool) -> np.ndarray:
        is_known = ~np.isnan(values)
        if (key := (is_known.tobytes(), pixels)) not in self._weights:
            grid, points = np.linspace(-1, 1, 2 * pixels + 1)[1::2], self.points[is_known]
            # Unlike a smoother spline, this one does not overshoot the values that were measured by much.
            spline = RBFInterpolator(
                np.c_[points.real, points.imag], np.eye(len(points)), kernel="linear", smoothing=1e-6
            )
            self._weights[key] = spline(np.stack(np.meshgrid(grid, grid), axis=-1).reshape(-1, 2)).astype(
                "f4"
            )
        if is_circular:
            return np.angle(self._weights[key] @ np.exp(1j * np.radians(values[is_known])), deg=True).reshape(
                pixels, -1
            )
        return (self._weights[key] @ values[is_known].astype("f4")).reshape(pixels, -1)


class MapFigure:
    """A figure of maps. A place is a complex number, in inches from the top left corner, with y upwards."""

    def __init__(self, head: Head, width: float, height: float, font: float) -> None:
        self.head, self.font = head, font
        figure = Figure((width, height))
        figure.suppressComposite = True
        self.axes = figure.add_axes((0, 0, 1, 1), xlim=(0, width), ylim=(-height, 0), autoscale_on=False)
        self.axes.set_axis_off()

    def _plot(self, points: np.ndarray, style: str, **options: float | str) -> None:
        if len(points):
            self.axes.plot(points.real, points.imag, style, scalex=False, scaley=False, **options)

    def text(self, place: complex, text: str, *, vertical: str = "top") -> None:
        self.axes.text(place.real, place.imag, text, ha="center", va=vertical, fontsize=self.font)

    def map(
        self,
        centre: complex,
        radius: float,
        values: np.ndarray,
        scale: ColourScale,
        is_marked: np.ndarray | None = None,
    ) -> None:
        head, is_large = self.head, radius > 0.6
        values, points = values[head.is_placed], centre + radius * head.points
        is_known = ~np.isnan(values)
        if is_known.any():
            image = self.axes.imshow(
                head.image(values, 160 if is_large else 56, is_circular=scale.palette == _CYCLIC),
                scale.palette,
                vmin=scale.low,
                vmax=scale.high,
                extent=(
                    centre.real - radius,
                    centre.real + radius,
                    centre.imag - radius,
                    centre.imag + radius,
                ),
                origin="lower",
                interpolation="none",
                aspect="auto",
            )
            area = centre + radius * head.area(is_known)
            image.set_clip_path(Polygon(np.c_[area.real, area.imag], transform=self.axes.transData))
        self._plot(centre + radius * _OUTLINE, "k-", linewidth=0.7)
        dot = radius * min(6, 45 / np.sqrt(len(points)))
        if is_large or len(points) <= _MOST_DOTTED:
            self._plot(points[is_known], "ko", markersize=dot / 3.5, markeredgewidth=0)
        self._plot(points[~is_known], "wo", markersize=2 * dot, markeredgewidth=0)
        self._plot(points[~is_known], "kx", markersize=dot, markeredgewidth=0.6)
        if is_marked is not None:
            self._plot(
                points[is_marked[head.is_placed]],
                "wo",
                markersize=dot,
                markeredgecolor="k",
                markeredgewidth=0.6,
            )
        if is_large and len(points) <= _MOST_NAMED:
            for name, point, value in zip(head.names, points, values, strict=True):
                is_dark = scale.palette == "viridis" and value < 0.55 * scale.low + 0.45 * scale.high
                self.axes.text(
                    point.real,
                    point.imag - 0.05,
                    name[:5],
                    ha="center",
                    va="top",
                    fontsize=5,
                    color="w" if is_dark else "k",
                )

    def colour_bar(self, top_middle: complex, width: float, scale: ColourScale, unit: str = "") -> None:
        """Its limits stand under its ends, and the unit below them."""
        left, right, top = top_middle.real - width / 2, top_middle.real + width / 2, top_middle.imag
        self.axes.imshow(
            [np.arange(64)],
            scale.palette,
            extent=(left, right, top - 0.07, top),
            aspect="auto",
            interpolation="none",
        )
        # Three digits would hide a narrow range, such as 13.41 to 13.48 Hz.
        decimals = max(2 - math.floor(math.log10(scale.high - scale.low)), 0)
        for x, limit in ((left, scale.low), (right, scale.high)):
            self.text(complex(x, top - 0.1), f"{limit:,.{decimals}f}" if decimals < 7 else f"{limit:.2g}")
        if scale.low == -scale.high and width > 1:
            self.text(top_middle - 0.1j, "0")
        self.text(top_middle - 0.26j, unit)
