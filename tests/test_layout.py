"""Rules for the layout of the code that the import contracts cannot express."""

import ast
import re
from collections import defaultdict
from graphlib import TopologicalSorter

import grimp
from builders import ROOT

import sleepbatch

PACKAGE = ROOT / "sleepbatch"


def folders(parent):
    return {path.parent.name for path in parent.glob("*/*.py")}


def test_no_two_classes_share_a_name():
    places = defaultdict(list)
    for path in PACKAGE.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ClassDef):
                places[node.name].append(path.relative_to(PACKAGE).as_posix())
    assert {name: paths for name, paths in places.items() if len(paths) > 1} == {}


def test_no_module_hides_a_public_function():
    """Importing sleepbatch.report as a module would replace the function of that name."""
    assert {path.stem for path in PACKAGE.iterdir()} & set(sleepbatch.__all__) == set()


def test_the_tests_mirror_the_package():
    assert folders(ROOT / "tests") - {"released"} == folders(PACKAGE)


def test_the_code_map_names_every_folder_and_only_things_that_exist():
    text = (ROOT / "docs/code.md").read_text("utf-8")
    assert all(f"`{folder}/`" in text for folder in folders(PACKAGE))
    for path, name in re.findall(r"`(\w+/[\w/]+\.py)`(?:, `(\w+)`)?", text):
        source = (ROOT / path if path.startswith("tests/") else PACKAGE / path).read_text("utf-8")
        assert not name or re.search(rf"^\s*(def |class )?{name}\b", source, re.MULTILINE), (path, name)


def test_no_module_imports_itself_through_others():
    graph = grimp.build_graph("sleepbatch", cache_dir=None)
    TopologicalSorter(
        {name: graph.find_modules_directly_imported_by(name) for name in graph.modules}
    ).prepare()
