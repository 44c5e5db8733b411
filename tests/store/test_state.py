"""Reading a store's receipts."""

import json
import shutil

import pytest

from sleepbatch.files import Location
from sleepbatch.store.briefs import BriefReceipt
from sleepbatch.store.state import read_state
from sleepbatch.store.store import Store


def test_a_damaged_receipt_counts_as_missing_and_costs_no_other(store, tmp_path):
    copy = shutil.copytree(store, tmp_path / "store")
    damaged, *others = sorted((copy / "_state/recordings").iterdir())
    damaged.write_bytes(damaged.read_bytes()[:-9])
    state = read_state(Store(Location.of(copy)))
    assert sorted(state.receipts) == [path.stem for path in others]
    assert list(state.unparsed) == [f"_state/recordings/{damaged.name}"]


def receipt_with(confidence):
    staged = {"classes": {"W": ["W"]}, "hypnogram": "0", "confidence": confidence}
    parts = {"conversion": {"keys": {}}, "analyses": {"prediction": {"keys": {}, "staged": staged}}}
    return json.dumps({"recording": "anna", "subject": "anna"} | parts).encode()


def test_counts_of_confidence_are_written_as_they_were_read():
    counts = [[0.0, 2.0], [0.0, 1.0], [0.0, 1.2523162961006165]]
    written = json.loads(BriefReceipt.parsed(receipt_with(counts)).whole().model_dump_json())
    assert written["analyses"]["prediction"]["staged"]["confidence"] == counts
    assert not BriefReceipt.parsed(receipt_with([])).staged.confidence


@pytest.mark.parametrize("damage", [5, {"a": 1}, [[None]], [1, 2]])
def test_damaged_counts_give_the_error_that_makes_a_receipt_count_as_missing(damage):
    with pytest.raises(ValueError, match="confidence"):
        BriefReceipt.parsed(receipt_with(damage))
