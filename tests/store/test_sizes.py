"""The compact listing of a store, against a plain dict."""

from hypothesis import given
from hypothesis import strategies as st

from sleepbatch.store.sizes import FileSizes

PATHS = [
    f"{table}/subject={name}/recording={name}{night}/{file}"
    for table in ("epochs", "measures")
    for name in "ab"
    for night in "12"
    for file in ("part-0.parquet", "notes.txt")
] + ["sleepbatch.json", "measures/subject=a/stray", "hypnograms/a1.csv", "epochs/subject=a/recording=a1/x/y"]
FILES = st.dictionaries(st.sampled_from(PATHS), st.integers(0, 2**40))


@given(FILES, FILES)
def test_it_answers_as_a_dict_does(files, others):
    sizes = FileSizes.of(files.items())
    assert [sizes.get(path) for path in PATHS] == [files.get(path) for path in PATHS]
    assert sorted(sizes) == sorted(files) and len(sizes) == len(files)
    assert sizes.in_folders("measures") == sorted(path for path in files if path.startswith("measures/"))
    assert dict(sizes.with_files(others)) == files | others
    assert dict(sizes.without(others)) == {path: files[path] for path in files.keys() - others}
    assert sorted(sizes.beyond([FileSizes.of(others.items())])) == sorted(files.keys() - others)
    assert dict(sizes) == files
