"""What `load_model` returns. Like `api.py`, this imports its libraries late."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from numpy.typing import ArrayLike
    from pandas import DataFrame

    from sleepbatch.commands.staging import LoadedModel
    from sleepbatch.night.data import NightData


@dataclass(frozen=True, eq=False)
class StagingModel:
    """A model that stages nights in this process, with no store and no cluster.

    Attributes
    ----------
    classes : list of str
        The stages that it predicts.
    roles : list of str
        The channels that it uses, such as "eeg", "eog" and "emg".
    """

    classes: list[str]
    roles: list[str]
    _loaded: LoadedModel = field(repr=False)

    def predict(
        self,
        signals: NightData | Mapping[str, ArrayLike] | ArrayLike,
        rate: float | Mapping[str, float] | None = None,
        *,
        age: float | None = None,
        sex: str | None = None,
    ) -> DataFrame:
        """Stage one night. A night that is unlike the model's training data gives a UserWarning.

        Parameters
        ----------
        signals : NightData, dict of arrays, or array
            A night from `open_night`, or one array in µV for each role or channel label. A single array is
            the model's main EEG. Arrays start at the same time, and NaN marks missing samples.
        rate : float or dict of float, optional
            The sampling rate of the arrays in Hz, or that of each one.
        age : float, optional
            In years. YASA's models use it together with `sex`. A night's own covariates are the default.
        sex : {"female", "male"}, optional
            See `age`.

        Returns
        -------
        pandas.DataFrame
            One row for each whole epoch of 30 s, with the columns epoch, onset_s, stage, confidence and
            quality, and the probability p_STAGE of each class. An epoch with a flat EEG is UNSCORED.

        Raises
        ------
        UsageError
            If an array or its rate is not valid, or a channel that the model needs is missing.
        """
        from sleepbatch.night.data import NightData

        if isinstance(signals, NightData):
            return self._loaded.stage_night(signals, age, sex)
        return self._loaded.stage_arrays(signals, rate, age, sex)
