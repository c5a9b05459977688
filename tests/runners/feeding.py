"""Feeds a stream entries that each have a column of their own, and checks what is stored."""

import base64
import json

import beam_sketch as bs
from tests.support import entries_of


class Feed:
    def __init__(self, folder):
        self.inbox, self.output, self._dead = (folder / name for name in ("inbox", "out", "dead"))
        self.inbox.mkdir()
        self.columns, self._bad_lines = [], []
        # So many samples miss an entry with a chance below e^-200.
        self.flags = [f"--output={self.output}", f"--dead-letters={self._dead}", "--samples=1e5"]

    def new_lines(self):
        """They end in two bad ones, so a letter from each partition shows that all have come."""
        columns = range(len(self.columns), len(self.columns) + 20)
        bad = [b"0,%d,nan\n" % columns[0], b"1,%d,oops\n" % columns[0]]
        self.columns += columns
        self._bad_lines += bad
        return [*(b"%d,%d,1.5\n" % (col % 3, col) for col in columns), *bad]

    def drop_file(self):
        hidden = self.inbox / ".coming"
        hidden.write_bytes(b"".join([b"row,col,value\n", *self.new_lines()]))
        hidden.rename(self.inbox / f"{len(self.columns)}.csv")

    def panes(self):
        return [bs.load(path.parent) for path in sorted(self.output.glob("*/_sketch.json"))]

    def pending_panes(self):
        return set(self.output.glob(".pane-*"))

    def runs(self):
        return {pane.info["window"].get("run", 1) for pane in self.panes()}

    def _stored_columns(self):
        return sorted(col for pane in self.panes() for col in entries_of(pane)["col"])

    def _letters(self):
        files = self._dead.glob("*.jsonl")
        letters = [json.loads(line) for path in files for line in path.read_text().splitlines()]
        return sorted(base64.b64decode(letter["base64"]) for letter in letters)

    def has_all_letters(self):
        return set(self._letters()) >= set(self._bad_lines)

    def is_stored(self):
        return self.has_all_letters() and set(self._stored_columns()) >= set(self.columns)

    def check(self):
        """Each entry is in exactly one pane, and each bad line in exactly one letter."""
        assert self._stored_columns() == self.columns
        assert sum(pane.info["input_entries"] for pane in self.panes()) == len(self.columns)
        assert self._letters() == sorted(self._bad_lines)
