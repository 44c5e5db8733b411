"""Find the stager that a user has named."""

import re
from collections.abc import Callable

from sleepbatch.files import Location
from sleepbatch.job.plugins import Plugins
from sleepbatch.stagers.function import FunctionStager
from sleepbatch.stagers.gssc import GSSC, GsscStager
from sleepbatch.stagers.stager import NightStager
from sleepbatch.stagers.trained import TrainedStager
from sleepbatch.stagers.yasa import YASA, YasaStager
from sleepbatch.store import paths
from sleepbatch.store.model import read_card

PRETRAINED: dict[str, Callable[[], NightStager]] = {GSSC: GsscStager.installed, YASA: YasaStager.installed}
"""To add a pretrained stager, list it here."""
_FUNCTION = re.compile(r"(?!\w+://).+:[^\W\d]\w*")


def find_stager(given: object, place: Location, plugins: Plugins) -> NightStager:
    """`place` is what `given` means as a path. A model folder or a store there comes before any name."""
    if (place / paths.MODEL_CARD).info():
        place = place / "model"
    elif isinstance(given, str) and not (place / "model.json").info():
        if given in PRETRAINED:
            return PRETRAINED[given]()
        if _FUNCTION.fullmatch(given):
            return FunctionStager.named(given, plugins)
    return TrainedStager(read_card(place), place, plugins)
