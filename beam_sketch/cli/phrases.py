"""Phrases that several commands print."""

import sys

from beam_sketch.core.sketch_part import Info
from beam_sketch.sketching.methods import METHODS


def warn(message: str) -> None:
    print(f"beam-sketch: warning: {message}", file=sys.stderr)


def method_name(method: str) -> str:
    return f"{method} (biased)" if method in METHODS and METHODS[method].biased else method


def describe_shape(info: Info) -> str:
    return " x ".join("text ids" if size is None else f"{size:,}" for size in info["shape"])


def describe_bytes(size: float) -> str:
    for unit in ("bytes", "kB", "MB"):
        if size < 999.5:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:,.1f} GB"


def stored_bytes(info: Info) -> int:
    return sum(part["bytes"] for part in info["parts"])


def describe_size(info: Info) -> str:
    size = stored_bytes(info)
    count, unit = (
        (info["samples"], "a sample") if info["replace"] else (info["entries"], "an entry")
    )
    return describe_bytes(size) + (f", {8 * size / count:,.1f} bits {unit}" if count else "")
