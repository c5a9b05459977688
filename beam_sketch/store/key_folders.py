"""The folder of a key's sketch. A key is user text, and a folder's name is not."""

import hashlib
import json
import numbers
import re
from typing import Any

from beam_sketch.core.errors import DataError

# Lower case, since some file systems take A for a. A leading dot or underscore would hide it.
_PLAIN = re.compile(r"[a-z0-9][a-z0-9_-]{0,99}")
# The name of an integer key, of a device on Windows, or of something that readers pass over.
_TAKEN = re.compile(r"\d+|con|prn|aux|nul|(com|lpt)\d|readme|licen[cs]e")


def stored_key(key: Any) -> Any:
    """The key as JSON holds it, for the manifest. Keys that differ stay different."""
    if key is None or isinstance(key, bool | str):
        return key
    if isinstance(key, numbers.Integral):
        return int(key)
    if isinstance(key, float) and key - key == 0:
        return float(key)
    if isinstance(key, bytes):
        return {"hex": key.hex()}
    if isinstance(key, tuple | list):
        return list(map(stored_key, key))
    raise DataError(
        f"cannot name a folder for the key {key!r:.100}. Give text, bytes, a finite number, or a "
        "tuple of those."
    )


def key_folder(key: Any) -> str:
    """A plain name as it is; for any other key, what can be read of it, `~` and a hash."""
    stored = stored_key(key)
    if type(stored) is int and abs(stored) < 1 << 64:
        return str(stored)
    if isinstance(stored, str) and _PLAIN.fullmatch(stored) and not _TAKEN.fullmatch(stored):
        return stored
    text = key.decode(errors="replace") if isinstance(key, bytes) else str(stored)
    stem = "-".join(re.findall(r"[A-Za-z0-9]+", text))[:60] or "key"
    return f"{stem}~{hashlib.sha256(json.dumps(stored).encode()).hexdigest()[:24]}"
