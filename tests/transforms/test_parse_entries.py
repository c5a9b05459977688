"""Messages, and the dead letters of their bad lines."""

import base64
import csv
import io
import json
import time
from collections import namedtuple

import apache_beam as beam
import pytest
from apache_beam.transforms.window import FixedWindows, SlidingWindows, TimestampedValue
from hypothesis import given, settings
from hypothesis import strategies as st

import beam_sketch as bs
from beam_sketch.inputs.tables.read_options import ReadOptions
from beam_sketch.inputs.text.messages import LineParser
from tests.support import collect, entries_of, files_in, new_pipeline

Record = namedtuple("Record", "topic partition offset key value")
Published = namedtuple("Published", "data message_id")


def parsed(lines, **options):
    """The entry of each good line, by its index, and the faults."""
    pieces, faults = LineParser(ReadOptions(**{"ids": "integer", **options})).parse(lines)
    entries = {}
    for block, indices in pieces:
        block = block.spelled_out()
        triples = zip(block.row.tolist(), block.col.tolist(), block.value.tolist(), strict=True)
        entries.update(zip(indices.tolist(), triples, strict=True))
    return entries, faults


def letters_in(folder):
    return [json.loads(line) for data in files_in(folder).values() for line in data.splitlines()]


GOOD = {
    b"1,2,3\n": (1, 2, 3.0),
    b"\xef\xbb\xbf 4 , 5,\t-0.5e1\r\n": (4, 5, -5.0),
    b'"6", "7" ,"0.1"': (6, 7, 0.1),
    b"9223372036854775807,0,1": (2**63 - 1, 0, 1.0),
    b'{"value": 0.1, "more": [1], "col": 9007199254740993, "row": 8}': (8, 2**53 + 1, 0.1),
    b'{ "row": "1", "col": 2.0, "value": "3"}\n': (1, 2, 3.0),
}
BAD = {
    b"row,col,value": "the row id 'row' is not an integer",
    b"1,2": "the 3 fields",
    b"1,2,3,4": "the 3 fields",
    b"1,2,": "the value is missing",
    b'1,"2,3': "the 3 fields",
    b'1,2,"1,5"': "not a finite number",
    b"-1,0,1": "is negative",
    b"0,1.5,1": "not a whole number",
    b"0,9223372036854775808,1": "past 2^63",
    b"0,0,1e999": "not a finite number",
    b"\xff,0,1": "not UTF-8",
    b'{"row": 1, "col": 2}': "no field 'value'",
    b'{"row": 1, "col": 2, "value": null}': "neither a number nor a string",
    b'{"row": true, "col": 2, "value": 1}': "neither a number nor a string",
    b'{"row": 1, "col": 2, "value": NaN}': "not a finite number",
    b'{"row": 1.5, "col": 2, "value": 1}': "not a whole number",
    b'{"row": 1, "col": 2, "value": 1': "no JSON object",
    b'{"row": 1, "col": 2, "value": 1}{"row": 1, "col": 3, "value": 1}': "no JSON object",
    b'{"row": ' + b"[" * 100_000: "no JSON object",
}


def test_each_line_is_read_alike_alone_and_among_all_others():
    lines = [line for bad in BAD for line in (bad, b" \n", *GOOD)]
    for some in [lines, *([line] for line in [*GOOD, *BAD])]:
        entries, faults = parsed(some)
        assert entries == {at: GOOD[line] for at, line in enumerate(some) if line in GOOD}
        assert sorted(faults) == [at for at, line in enumerate(some) if line in BAD]
        assert not {some[at]: cause for at, cause in faults.items() if BAD[some[at]] not in cause}


WORDS = st.text('ab,"{} é\\', min_size=1, max_size=5).filter(lambda word: word == word.strip())


@settings(max_examples=60)
@given(st.lists(st.tuples(WORDS, WORDS, st.floats(allow_nan=False, allow_infinity=False))))
def test_what_pythons_csv_and_json_write_is_read_back(triples):
    text = io.StringIO()
    csv.writer(text, quoting=csv.QUOTE_NONNUMERIC).writerows(triples)
    objects = [json.dumps({"row": row, "col": col, "value": x}).encode() for row, col, x in triples]
    for lines in (text.getvalue().encode().splitlines(), objects):
        assert parsed(lines, ids="text") == (dict(enumerate(triples)), {})


@pytest.mark.parametrize(
    ("line", "options", "expected"),
    [
        (b"007,{a},1", {"ids": "text"}, ("007", "{a}", 1.0)),
        (b"{a},7,1", {"ids": "text,integer", "transpose": True}, (7, "{a}", 1.0)),
        (b'{"row": 7, "col": "x", "value": 2}', {"ids": "text"}, ("7", "x", 2.0)),
        (b'{"user": 1, "item": 2}', {"columns": "item,user"}, (2, 1, 1.0)),
        (b'9,"a,b",1,2,more', {"columns": "4,3,1"}, (2, 1, 9.0)),
        (b"1,2,3", {"columns": "item,user,rating"}, None),
        (b" ,a,1", {"ids": "text"}, None),
        (b'{"row": "\\ud800", "col": "a", "value": 1}', {"ids": "text"}, None),
    ],
)
def test_options(line, options, expected):
    entries, faults = parsed([line], **options)
    assert (entries.get(0), len(faults)) == (expected, expected is None)


def test_every_kind_of_message_keeps_its_time_and_its_bad_lines_are_stored(tmp_path):
    many = b"".join(b"0,%d,1\n" % col for col in range(100, 140))
    messages = {
        1: b"0,1,1\n\xff,0,1\n",
        2: "0,2,1",
        3: many,
        11: (b"key", b"0,11,1"),
        12: Record("clicks", 1, 17, None, b"\n0,12,1\noops"),
        13: Record("clicks", 1, 18, b"gone", None),
        21: Published(b"".join(b"0,%d,1\n" % col for col in range(200, 240)) + b"0,0,nan", "m7"),
        22: beam.Row(payload=b"0,22,1"),
    }
    with new_pipeline() as p:
        stamped = (
            p | beam.Create(list(messages)) | beam.Map(lambda t: TimestampedValue(messages[t], t))
        )
        entries, bad = stamped | bs.ParseEntries().with_exception_handling()
        sketch = bs.SketchMatrix(100, method="balanced")
        entries | beam.WindowInto(FixedWindows(10)) | sketch | bs.WriteSketch(tmp_path / "out")
        (
            bad
            | "Slide" >> beam.WindowInto(SlidingWindows(9, 3))
            | bs.WriteDeadLetters(tmp_path / "bad")
        )

    columns = [entries_of(bs.load(path))["col"] for path in sorted(tmp_path.glob("out/*"))]
    assert columns == [[1, 2, *range(100, 140)], [11, 12], [22, *range(200, 240)]]
    letters = sorted(letters_in(tmp_path / "bad"), key=lambda letter: letter["time"])
    assert [(one["source"], one["line"], base64.b64decode(one["base64"])) for one in letters] == [
        ("a message", 2, b"\xff,0,1\n"),
        ("topic clicks, partition 1, offset 17", 3, b"oops"),
        ("message m7", 41, b"0,0,nan"),
    ]


def test_a_batch_that_runs_again_adds_no_dead_letter_and_drops_no_twin(tmp_path):
    for _ in range(2):
        with new_pipeline() as p:
            _, bad = p | beam.Create(["x", "x", "y"]) | bs.ParseEntries().with_exception_handling()
            bad | bs.WriteDeadLetters(tmp_path)
    assert sorted(letter["record"] for letter in letters_in(tmp_path)) == ["x", "x", "y"]


def test_an_old_message_is_set_aside():
    ages = [TimestampedValue(f"0,{age},1", time.time() - age) for age in (0, 9000)]
    parse = bs.ParseEntries(max_age=3600).with_exception_handling()
    (bad,) = collect(lambda p: (p | beam.Create(ages) | parse).bad)
    assert bad.record == "0,9000,1" and "older than" in bad.reason


@pytest.mark.parametrize(
    ("element", "message"),
    [("0,0,1\n0,1,nan", "a message, line 2, b'0,1,nan'"), ((0, 1, 2.0), "is no message")],
)
def test_without_exception_handling_a_fault_fails_the_job(element, message):
    with pytest.raises(Exception, match=message):
        collect(lambda p: p | beam.Create([element]) | bs.ParseEntries())
