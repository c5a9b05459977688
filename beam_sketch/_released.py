"""Serves the internal names that released programs in `pipelines/` import, from where they are now.

Users were told to copy those programs, so these imports must work in every later release.
"""

import dataclasses
import importlib
import importlib.abc
import importlib.machinery
from collections.abc import Iterator, Sequence
from types import ModuleType
from typing import Any

DEAD = "dead"

# For each released module that is gone: its names, and where each is today.
_MOVED = {
    "engine.feeds.arrivals": {"read_arrival": "_released.read_arrival"},
    "engine.feeds.dead_letters": {
        "DEAD": "_released.DEAD",
        "dead_letter": "_released.dead_letter",
        "KeepDeadLetters": "transforms.write_json.WriteLines",
        "WriteDeadLetters": "transforms.write_json.WriteTextFn",
    },
    "engine.feeds.watched_files": {
        "WatchFiles": "_released.watch_files",
        "WriteReceipts": "engine.streams.watched_files.StoreReceipts",
    },
    "engine.steps.stable_input": {
        "FLINK_STREAM_FLAGS": "engine.streams.options.FLINK_STREAM_FLAGS",
        "StableParDo": "engine.streams.stable_writes.StableParDo",
    },
    "spectral.pca.model": {"open_model": "components.model.open_model"},
    "spectral.pca.vector_tables": {"is_textual": "components.vector_tables.is_textual"},
    "tables.read_options": {"ReadOptions": "inputs.tables.read_options.ReadOptions"},
}


def _today(path: str) -> Any:
    """Imports late, since this module loads with the package, and Beam takes a second."""
    module, _, name = path.rpartition(".")
    return getattr(importlib.import_module(f"beam_sketch.{module}"), name)


class MovedModules(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    """Goes last in `sys.meta_path`, so it is asked only for modules that do not exist."""

    def find_spec(
        self, name: str, path: Sequence[str] | None = None, target: ModuleType | None = None
    ) -> importlib.machinery.ModuleSpec | None:
        served = [f"beam_sketch.{moved}" for moved in _MOVED]
        is_package = any(moved.startswith(f"{name}.") for moved in served)
        if name in served or is_package:
            return importlib.machinery.ModuleSpec(name, self, is_package=is_package)
        return None

    def exec_module(self, module: ModuleType) -> None:
        for name, path in _MOVED.get(module.__name__.removeprefix("beam_sketch."), {}).items():
            setattr(module, name, _today(path))


# In the released programs a dead letter is a line of JSON, under the tag DEAD.
def dead_letter(source: str, number: int, line: str | bytes, reason: str) -> Any:
    tagged = _today("engine.bad_records.bad_record")(source, number, line, reason)
    return type(tagged)(DEAD, _today("transforms.write_json.dead_letter_line")(tagged.value))


def read_arrival(file: Any, options: Any) -> Iterator[Any]:
    for item in _today("transforms.watch_matrix.read_whole_file")(file, options):
        if hasattr(item, "block"):
            yield item.block
        elif not item.line and _today("inputs.single_file.UNLABELLED") in item.reason:
            # These programs added such matrices up without being told to.
            yield from read_arrival(file, dataclasses.replace(options, combine="add"))
        else:
            yield dead_letter(*item)


def watch_files(
    pattern: str,
    seconds: float,
    *,
    output: str,
    dead_letters: str,
    stop_file: str | None = None,
    again: bool = False,
) -> Any:
    import apache_beam as beam

    @beam.ptransform_fn
    def WatchFiles(begin: Any) -> tuple[Any, Any]:
        find = _today("engine.streams.watched_files.FindFiles")
        own, receipts = [output, dead_letters], None if again else output
        files, bad = begin | find(pattern, seconds, own, receipts, stop_file)
        as_json = beam.Map(_today("transforms.write_json.dead_letter_line"))
        return files, bad | as_json.with_output_types(Any)

    return WatchFiles()
