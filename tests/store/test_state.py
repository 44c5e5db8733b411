"""Reading a store's receipts."""

import shutil

from sleepbatch.files import Location
from sleepbatch.store.state import read_state
from sleepbatch.store.store import Store


def test_a_damaged_receipt_counts_as_missing_and_costs_no_other(store, tmp_path):
    copy = shutil.copytree(store, tmp_path / "store")
    damaged, *others = sorted((copy / "_state/recordings").iterdir())
    damaged.write_bytes(damaged.read_bytes()[:-9])
    state = read_state(Store(Location.of(copy)))
    assert sorted(state.receipts) == [path.stem for path in others]
    assert list(state.unparsed) == [f"_state/recordings/{damaged.name}"]
