"""The pretrained networks of the installed gssc package (Hanna and Flöel 2023).

That package is under the AGPL. Only this module uses it, and only to run its two networks: one encodes each
epoch of a channel, and the other gives the stages of the whole sequence.
"""

from __future__ import annotations

import io
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from fractions import Fraction
from functools import cache
from importlib import util
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np

from sleepbatch.errors import InputError
from sleepbatch.job.loading import load_job
from sleepbatch.night.night import Night
from sleepbatch.sleep.stages import EPOCH_S
from sleepbatch.sleep.verdicts import BadSignal, Mismatch
from sleepbatch.stagers.packages import ModelPackage
from sleepbatch.stagers.stager import (
    CENTRAL_EEG_FIRST,
    NightStager,
    Staged,
    card_of,
    marks_of_leads,
)
from sleepbatch.store.predictions import NightPrediction
from sleepbatch.store.schemas import QUALITY

if TYPE_CHECKING:
    import torch

    from sleepbatch.night.signals import RoleSignal

GSSC = "gssc"
_PACKAGE = ModelPackage(GSSC, ["0.0.9"])
_CHECKSUMS = {
    "nets/sig_net_v1.pt": "aa4bdcd7e29653138b096b3447d8db2d48508dc729e739b7ba9806dfd3c7c433",
    "nets/gru_net_v1.pt": "124cfc858f49e3599b0798e494d7378d0d57a83d249faf79702da4cd8ee83304",
}
_CREDIT = (
    "Stages were predicted by the pretrained networks of the Greifswald Sleep Stage Classifier (GSSC), which "
    "is under the GNU Affero General Public License. Please cite: Hanna J, Flöel A (2023). An accessible and "
    "versatile deep learning-based sleep stage classifier. Frontiers in Neuroinformatics 17:1086634. "
    "doi:10.3389/fninf.2023.1086634."
)
_EOG = "eog"
_RATE, _BAND_HZ = Fraction(2560, EPOCH_S), (0.3, 30)
_USELESS_RATE = 25
"""A slower signal cannot show alpha or spindles."""
_EPOCHS_IN_BATCH = 16
"""Few enough to stay in the processor's cache."""


class Networks(NamedTuple):
    of_epochs: torch.nn.Module
    of_sequence: torch.nn.Module


@cache
def load_networks() -> Networks:
    contents = [_PACKAGE.content(path, checksum) for path, checksum in _CHECKSUMS.items()]
    try:
        import torch
    except ImportError:
        raise _PACKAGE.missing("torch") from None
    # The files hold whole modules, so PyTorch's own check of a pickle refuses them.
    return Networks(
        *(torch.load(io.BytesIO(content), "cpu", weights_only=False).eval() for content in contents)
    )


@contextmanager
def _inference() -> Iterator[None]:
    """One thread, so that the stages do not depend on the machine's cores."""
    import torch

    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with torch.inference_mode():
            yield
    finally:
        torch.set_num_threads(threads)


def _filtered(signal: RoleSignal) -> np.ndarray:
    from sleepbatch.kernels import filters, fir

    parts = []
    for block in signal.blocks():
        samples = filters.by_stretch(
            block.at(float(_RATE)), block.stretches, lambda x: fir.mne_bandpass(x, float(_RATE), *_BAND_HZ)
        )
        parts.append(samples[block.inner])
    return np.concatenate(parts)


def _sets_the_scale(marks: BadSignal) -> np.ndarray:
    """The networks expect a whole night, with its movements, at an SD of 1. A loose lead would upset that."""
    return ~marks.flat if marks.lost.all() else ~marks.lost


class Encoded(NamedTuple):
    """One channel, as the first network describes it. Each field has a row for each whole epoch."""

    kind: str
    vectors: torch.Tensor
    marks: BadSignal


def _encoded(signal: RoleSignal, marks: BadSignal) -> Encoded:
    import torch

    samples, kind = _filtered(signal), signal.wanted.kind
    power = np.einsum("ij,ij->i", samples, samples).astype("f8") / samples.shape[1]
    samples /= np.float32(np.sqrt(power[_sets_the_scale(marks)].mean()) or 1)
    network = load_networks().of_epochs.sig_net[kind]
    batches = torch.from_numpy(samples)[:, None].split(_EPOCHS_IN_BATCH)
    return Encoded(kind, torch.cat([network(batch).flatten(1) for batch in batches]), marks)


class Opinion(NamedTuple):
    """What the networks make of one channel, or of an EEG and an EOG together."""

    probabilities: np.ndarray
    """NaN where a channel is flat."""
    is_clean: np.ndarray


def _opinion(*channels: Encoded) -> Opinion:
    """The epochs on either side of a gap or of a flat stretch are taken as neighbours."""
    import torch

    networks, marks = load_networks(), [channel.marks for channel in channels]
    rows = np.flatnonzero(~np.any([flags.flat for flags in marks], axis=0))
    probabilities = np.full((len(marks[0].flat), networks.of_epochs.class_n), np.nan, "f4")
    if len(rows):
        mixer = networks.of_epochs.mix_net[" ".join(channel.kind for channel in channels)]
        mixed = [
            mixer(torch.hstack([channel.vectors[batch] for channel in channels])[:, :, None])
            for batch in torch.from_numpy(rows).split(1024)
        ]
        logarithms, _ = networks.of_sequence(torch.cat(mixed).swapaxes(1, 2), None)
        probabilities[rows] = logarithms[:, 0].exp().numpy()
    return Opinion(probabilities, ~np.any([flags.any for flags in marks], axis=0))


def _most_confident(opinions: Sequence[Opinion]) -> np.ndarray:
    """GSSC's own rule. In each epoch, an opinion from bad signal counts only if there is no better one."""
    probabilities, is_clean = map(np.array, zip(*opinions, strict=True))
    merit = np.nan_to_num(probabilities.max(axis=2), nan=-1).astype("f8") + is_clean
    return probabilities[merit.argmax(axis=0), np.arange(merit.shape[1])]


@dataclass(frozen=True)
class GsscStager(NightStager):
    credit = _CREDIT
    combination = (
        "Each EEG lead and any EOG were staged alone and in pairs, and each epoch took the most confident "
        "result among those from good signal."
    )

    @classmethod
    def installed(cls) -> Self:
        """Raise UsageError if the networks cannot be used."""
        _, version = _PACKAGE.installed()
        if util.find_spec("torch") is None:
            raise _PACKAGE.missing("torch")
        for path, checksum in _CHECKSUMS.items():
            _PACKAGE.content(path, checksum)
        job = load_job(None, {"name": GSSC, "features": [{"channels": ["eeg", _EOG], "compute": []}]})
        job.channels = {role: job.channels[role] for role in job.roles}
        job.channels["eeg"] = job.channels["eeg"].model_copy(update={"prefer": CENTRAL_EEG_FIRST})
        facts = {"versions": {GSSC: version}, "checksums": _CHECKSUMS}
        return cls(card_of(job, {"pretrained": GSSC}).model_copy(update=facts))

    @property
    def name(self) -> str:
        return f"The model {GSSC}"

    def origin(self) -> str:
        return f"the pretrained networks of GSSC {self.card.versions[GSSC]}"

    def load(self) -> Networks:
        return load_networks()

    def stage(self, night: Night, leads: Sequence[str]) -> Staged:
        marks, epochs = night.bad_signal, night.conversion.whole_epochs
        signals = night.signals_of(QUALITY.name)
        leads = [lead for lead in leads if lead in signals]
        slowest = min((signals[lead].pick for lead in leads), key=lambda pick: pick.rate)
        if slowest.rate < _USELESS_RATE:
            raise InputError(
                f"{night.recording}: {slowest.name} has only {slowest.rate:g} samples a second, which is too "
                "few for staging. Choose another EEG with --set channels.eeg=NAME."
            )
        self.load()
        with _inference():
            eog, opinions = None, []
            if _EOG in signals and signals[_EOG].pick.rate >= _USELESS_RATE and not marks[_EOG].flat.all():
                eog = _encoded(signals[_EOG], marks[_EOG])
                opinions.append(_opinion(eog))
            for lead in (lead for lead in leads if not marks[lead].flat.all()):
                eeg = _encoded(signals[lead], marks[lead])
                opinions += [_opinion(eeg), _opinion(eeg, eog)] if eog else [_opinion(eeg)]
        bad_signal, _ = marks_of_leads([marks[lead] for lead in leads], [~marks[lead].flat for lead in leads])
        probabilities = np.full((len(epochs), len(self.card.classes)), np.nan, "f4")
        if opinions:
            probabilities[~bad_signal.flat] = _most_confident(opinions)[~bad_signal.flat]
        prediction = NightPrediction(epochs, probabilities, bad_signal, np.zeros(len(epochs), bool))
        return Staged(prediction, [Mismatch.RATE] if slowest.rate < 2 * _BAND_HZ[1] else [])
