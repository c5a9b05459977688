"""The commands of docs/runners.md, which need an engine."""

import re
import shlex

from tests.support import ROOT


def documented(program, mark):
    """The arguments of the one command for this program that holds the mark."""
    text = (ROOT / "docs" / "runners.md").read_text().replace("\\\n", " ")
    (line,) = re.findall(rf"^\$ {program} (.*{mark}.*)", text, re.MULTILINE | re.IGNORECASE)
    return shlex.split(line)
