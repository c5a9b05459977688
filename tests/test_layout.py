"""The folders stay small. `make lint` checks the order of imports."""

from collections import Counter

from tests.support import ROOT

PACKAGE = ROOT / "beam_sketch"
MODULES = list(PACKAGE.rglob("[!_]*.py"))


def test_no_module_is_loose_and_no_folder_is_crowded():
    sizes = Counter(path.parent for path in MODULES)
    assert PACKAGE not in sizes
    assert {folder.name: size for folder, size in sizes.items() if size > 21} == {}


def test_each_folder_says_what_it_answers():
    for folder in {path.parent for path in MODULES}:
        assert "?" in (folder / "__init__.py").read_text("utf-8").partition("\n")[0], folder
