"""UCI bag of words: three lines of sizes, then `document word count`. Words are rows."""

import itertools

from beam_sketch.core.errors import DataError
from beam_sketch.files.identity import InputFile
from beam_sketch.inputs.tables.read_options import ReadOptions
from beam_sketch.inputs.tables.splits import Split
from beam_sketch.inputs.text.counted import CountedSplit, declared_sizes
from beam_sketch.inputs.text.lines import head_lines


def split_uci(file: InputFile, options: ReadOptions) -> list[Split]:
    lines = (line for line in head_lines(file, options) if line.text.strip()[:1] not in ("", "#"))
    header = list(itertools.islice(lines, 3))
    if len(header) < 3:
        raise DataError(f"{file.path} ends within its three lines of sizes. Copy the file again.")
    documents, words, entries = (
        declared_sizes(file.path, line, [meaning])[0]
        for line, meaning in zip(header, ("documents", "words", "entries"), strict=True)
    )
    return CountedSplit.cover(
        file,
        options,
        header[-1],
        shape=(words, documents),
        declared=entries,
        axes=(1, 0),
    )
