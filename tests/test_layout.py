"""Imports run one way, and the mathematics knows no Beam."""

import re

import pytest

import beam_sketch
from tests.support import ROOT


@pytest.mark.parametrize(
    ("folder", "barred"),
    [
        ("core", r"apache_beam|pyarrow|beam_sketch\b(?!\.core)"),
        ("analysis", r"apache_beam|beam_sketch\.(transforms|cli|formats)"),
        ("formats", r"beam_sketch\.(transforms|cli|analysis)"),
        ("transforms", r"beam_sketch\.cli"),
    ],
)
def test_imports_run_one_way(folder, barred):
    for path in (ROOT / "beam_sketch" / folder).rglob("*.py"):
        assert not re.search(rf"^\s*(from|import) ({barred})", path.read_text("utf-8"), re.M), path


def test_the_library_does_not_import_the_command():
    for path in (ROOT / "beam_sketch").glob("[!_]*.py"):
        assert "beam_sketch.cli" not in path.read_text("utf-8"), path


def test_every_public_name_loads_and_has_a_docstring():
    for name in beam_sketch.__all__:
        assert getattr(beam_sketch, name).__doc__, name
