"""Serves the internal names that released programs in `pipelines/` import, from where they are now.

Users were told to copy those programs, so these imports must work in every later release.
"""

import importlib
import importlib.abc
import importlib.machinery
from collections.abc import Sequence
from types import ModuleType

# For each released module that is gone: its names, and the module that has each today.
_MOVED = {
    "beam_sketch.spectral.pca.model": {"open_model": "components.model"},
    "beam_sketch.spectral.pca.vector_tables": {"is_textual": "components.vector_tables"},
    "beam_sketch.tables.read_options": {"ReadOptions": "inputs.tables.read_options"},
}


class MovedModules(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    """Goes last in `sys.meta_path`, so it is asked only for modules that do not exist."""

    def find_spec(
        self, name: str, path: Sequence[str] | None = None, target: ModuleType | None = None
    ) -> importlib.machinery.ModuleSpec | None:
        is_package = any(moved.startswith(f"{name}.") for moved in _MOVED)
        if name in _MOVED or is_package:
            return importlib.machinery.ModuleSpec(name, self, is_package=is_package)
        return None

    def exec_module(self, module: ModuleType) -> None:
        for name, home in _MOVED.get(module.__name__, {}).items():
            setattr(module, name, getattr(importlib.import_module(f"beam_sketch.{home}"), name))
