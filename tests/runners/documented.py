"""The commands of docs/runners.md and docs/streaming.md, which need an engine."""

import re
import shlex

from tests.support import ROOT


def documented(program, mark):
    """The arguments of the one command for this program that holds the mark."""
    pages = [(ROOT / "docs" / name).read_text() for name in ("runners.md", "streaming.md")]
    text = "".join(pages).replace("\\\n", " ")
    (line,) = re.findall(rf"^\$ {program} (.*{mark}.*)", text, re.MULTILINE | re.IGNORECASE)
    return shlex.split(line)
