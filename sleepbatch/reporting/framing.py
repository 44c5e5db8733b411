"""Save a figure so that none of its text is cut off.

matplotlib's automatic layouts draw each figure twice. Here the labels are wrapped first, and the text is
measured while the SVG is drawn. Only a figure whose text still sticks out is drawn again, in a larger frame.
"""

import io
import warnings
from collections.abc import Iterator

from matplotlib.axis import Axis
from matplotlib.backend_bases import RendererBase
from matplotlib.figure import Figure
from matplotlib.text import Text
from matplotlib.transforms import Bbox

from sleepbatch.reporting.lettering import FONT, text_width, wrapped_text

_MISSING_GLYPH = r"Glyph \d+ .* missing from|Matplotlib currently does not support"
_MARGIN = 0.02
# A label is centred on its axis, and may be this many inches longer.
_OVERHANG = 0.3


def _wrap_labels(figure: Figure) -> None:
    for axes in figure.axes:
        width, height = axes.get_position().size * figure.get_size_inches()
        for label, room in ((axes.xaxis.label, width), (axes.yaxis.label, height)):
            label.set_text(wrapped_text(label.get_text(), room + _OVERHANG, label.get_size(), most_lines=4))


def _labels_of(axis: Axis) -> Iterator[Text]:
    """An axis also keeps ticks beyond its ends, which it does not draw."""
    yield from (axis.label, axis.get_offset_text())
    low, high = sorted(axis.get_view_interval())
    slack = 1e-9 * (high - low)
    for tick in (*axis.get_major_ticks(), *axis.get_minor_ticks()):
        if low - slack <= tick.get_loc() <= high + slack:
            yield tick.label1


def _texts(figure: Figure) -> Iterator[Text]:
    for part in figure.get_children():
        for child in part.get_children() if part in figure.axes else [part]:
            if not isinstance(child, Axis):
                yield from child.findobj(Text)
            elif part.axison:
                yield from _labels_of(child)


def _room_for(text: Text, renderer: RendererBase) -> Bbox:
    """In inches. A browser may draw it wider than matplotlib has measured, to either side."""
    box = text.get_window_extent(renderer).transformed(text.figure.dpi_scale_trans.inverted())
    length = text_width(text.get_text(), text.get_size())
    if text.get_rotation() == 90:
        return box.padded(_MARGIN, _MARGIN + max(length - box.height, 0))
    return box.padded(_MARGIN + max(length - box.width, 0) * (text.get_rotation() == 0), _MARGIN)


def _svg(figure: Figure, frame: Bbox | None) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="svg", dpi=200, bbox_inches=frame, metadata={"Date": None, "Creator": None})
    # Name a second font, so that a browser without the first does not fall back to a serif font.
    return buffer.getvalue().replace(f"'{FONT}'".encode(), f"'{FONT}', Verdana".encode())


def _framed_svg(figure: Figure) -> tuple[bytes, Bbox | None]:
    """Also return the frame, if it is larger than the figure."""
    boxes = [Bbox.from_bounds(0, 0, *figure.get_size_inches())]
    listener = figure.canvas.mpl_connect(
        "draw_event",
        lambda event: boxes.extend(
            _room_for(text, event.renderer)
            for text in _texts(figure)
            if text.get_visible() and text.get_text()
        ),
    )
    svg = _svg(figure, None)
    figure.canvas.mpl_disconnect(listener)
    if Bbox.union(boxes).bounds == boxes[0].bounds:
        return svg, None
    frame = Bbox.union([boxes[0], *(box.padded(2 * _MARGIN) for box in boxes[1:])])
    return _svg(figure, frame), frame


def _pdf(figure: Figure, frame: Bbox | None) -> bytes:
    buffer = io.BytesIO()
    metadata = {"CreationDate": None, "Creator": None}
    figure.savefig(buffer, format="pdf", dpi=600, bbox_inches=frame, metadata=metadata)
    return buffer.getvalue()


def figure_files(figure: Figure, *, with_pdf: bool) -> dict[str, bytes]:
    """By suffix. There is no PDF if the text has characters that its font lacks, such as Chinese ones."""
    _wrap_labels(figure)
    with warnings.catch_warnings():
        # The browser draws an SVG's text, and finds a font for any script.
        warnings.filterwarnings("ignore", _MISSING_GLYPH)
        svg, frame = _framed_svg(figure)
        warnings.filterwarnings("error", _MISSING_GLYPH)
        try:
            return {"svg": svg, "pdf": _pdf(figure, frame)} if with_pdf else {"svg": svg}
        except UserWarning:
            return {"svg": svg}
