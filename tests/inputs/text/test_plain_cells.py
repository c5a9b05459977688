"""The compiled parser gives what Python and the general reader give, or gives up."""

import random
import struct
from decimal import Decimal, localcontext
from unittest import mock

import numpy as np
import pytest

from beam_sketch.core.errors import DataError
from beam_sketch.inputs.text import text_table
from beam_sketch.inputs.text.dialect import Dialect
from beam_sketch.inputs.text.lines import Chunk
from beam_sketch.inputs.text.plain_cells import column_plan, parse_plain
from tests.inputs.reading import read, triples, write

ONE_VALUE = column_plan((), (), [0], 1, 1)


def parsed(numerals):
    data = "".join(numeral + "\n" for numeral in numerals).encode()
    plain = parse_plain(Chunk(data, 1, len(numerals)), Dialect(","), ONE_VALUE, ".")
    return None if plain is None else plain.values[:, 0].tolist()


@pytest.mark.parametrize("form", ["{!r}", "{:.18e}", "{:.6E}", "{:+.3g}"])
def test_floats_round_as_in_python(form):
    rng = np.random.default_rng(1)
    numbers = rng.standard_normal(20_000) * 10.0 ** rng.integers(-200, 8, 20_000)
    numerals = list(map(form.format, numbers.tolist()))
    assert parsed(numerals) == list(map(float, numerals))


def test_numbers_next_to_a_tie_are_right_or_left_alone():
    rng, taken = random.Random(2), 0
    for _ in range(2000):
        bits = rng.randrange(0x3000 << 48, 0x5000 << 48)
        low, high = (Decimal(struct.unpack("d", struct.pack("Q", bits + up))[0]) for up in (0, 1))
        with localcontext(prec=19):
            numeral = f"{(low + high) / 2:e}"
        found = parsed([numeral])
        assert found in (None, [float(numeral)])
        taken += found is not None
    assert taken > 1900
    assert parsed([str(2**53 + 1)]) in (None, [2.0**53])


@pytest.mark.parametrize(
    "numeral", ["", ".", "-", "1e", "e5", "1.2.3", "0x1", "nan", "1e999", "1_0"]
)
def test_what_is_no_finite_number_is_left_alone(numeral):
    assert parsed(["1", numeral + ("," if not numeral else "")]) is None


CELLS = ["1", "20", "0", "3.5"] * 12 + ["ab", "c d"] * 3
CELLS += [
    "",
    " ",
    " 4",
    "5 ",
    "007",
    "-1",
    "+2",
    "1e3",
    "1,5",
    "1.234",
    "NA",
    "#",
    "%x",
    "é",
    "\xa0e",
]
CELLS += ['"6"', '"a b"', '""', '" x"', '"a""b"', 'a"', '"a\\"', "9" * 19, "9" * 25, "\t", "Total"]


def outcome(path, **options):
    try:
        block = read(path, **options)
    except DataError as error:
        return str(error)
    return triples(block), block.shape, block.skipped


def test_any_file_reads_the_same_without_it(tmp_path):
    rng, taken = random.Random(3), 0
    for _ in range(400):
        delimiter = rng.choice([",", ";", "\t", " ", "::"])
        rows = [rng.choices(CELLS, k=3) for _ in range(rng.randint(1, 2))]
        text = "".join(delimiter.join(row) + "\n" for row in [["row", "col", "value"], *rows])
        path = write(tmp_path, "m.csv", text)
        options = {"format": rng.choice(["csv", "dense"]), "skip_invalid": rng.random() < 0.5}
        with mock.patch.object(text_table, "parse_plain", return_value=None):
            expected = outcome(path, **options)
        assert outcome(path, **options) == expected, text
        taken += not isinstance(expected, str)
    assert taken > 150
