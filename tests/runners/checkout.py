"""A copy of the project to build in, since a build leaves files beside setup.py."""

import shutil

from tests.support import ROOT


def copy_of_checkout(folder):
    for name in ("beam_sketch", "pipelines"):
        shutil.copytree(ROOT / name, folder / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("README.md", "pyproject.toml", "setup.py"):
        shutil.copy(ROOT / name, folder)
    return folder
