"""What a pattern means, which is the same on a disk and on an object store."""

import fnmatch
import re
from collections.abc import Callable

WILDCARD = re.compile(r"[*?[]")
_TOKEN = re.compile(r"(?<![^/])\*\*+/|\*+|\?|\[!?+\]?+[^]/]*\]|.", re.S)


def fixed_start(pattern: str) -> str:
    """What every match starts with. An escaped character, such as `[*]`, is part of it."""
    start = re.match(r"(?:\[[*?[]\]|[^*?[])*", pattern)
    return re.sub(r"\[(.)\]", r"\1", start[0] if start else "")


def matcher(pattern: str) -> Callable[[str], object]:
    """Tests a whole path. Only `**` crosses a slash, and `**/` may also stand for no folder."""
    return re.compile("".join(map(_translated, _TOKEN.findall(pattern))), re.S).fullmatch


def _translated(token: str) -> str:
    if token.startswith("**"):
        return "(?:.*/)?" if token.endswith("/") else ".*"
    if token == "*":
        return "[^/]*"
    if token == "?" or len(token) > 1:
        return "(?!/)" + fnmatch.translate(token).removesuffix(r"\Z").removesuffix(r"\z")
    return re.escape(token)
