"""What a command keeps of each receipt, and its caches."""

import errno
import pickle
from tempfile import SpooledTemporaryFile

import pytest

from sleepbatch.errors import StorageError
from sleepbatch.files import Location
from sleepbatch.store import paths
from sleepbatch.store.briefs import BriefReceipt
from sleepbatch.store.cache import read_values, write_values
from sleepbatch.store.receipts import Conversion, Receipt
from sleepbatch.store.spool import Spool
from sleepbatch.store.store import Store


def test_a_brief_has_every_field_of_the_conversion_and_gives_the_whole_back(store):
    content = (store / paths.recording_receipt("demo01_night1")).read_bytes()
    whole, brief = Receipt.model_validate_json(content), BriefReceipt.parsed(content).kept_in(Spool())
    for own in (brief, pickle.loads(pickle.dumps(brief))):
        assert own.whole() == whole and dict(own.files) == whole.files
        assert own.stamps["features"] == whole.analyses["features"].stamp
        for conversion in (own.conversion, pickle.loads(pickle.dumps(own.conversion))):
            fields = {name: getattr(conversion, name) for name in Conversion.model_fields}
            assert fields == vars(whole.conversion)


def test_a_cache_gives_back_long_and_empty_values(tmp_path, monkeypatch):
    monkeypatch.setattr("sleepbatch.store.cache._BYTES_AT_ONCE", 100)
    store, values = Store(Location.of(tmp_path)), {"long": bytes(range(256)), "empty": b"", "short": b"x"}
    write_values(store, "some", values)
    assert read_values(store, "some") == values


def test_a_full_temporary_folder_is_explained(monkeypatch):
    def write(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(SpooledTemporaryFile, "write", write)
    with pytest.raises(StorageError, match="Free some space there"):
        Spool().add(b"receipt")
