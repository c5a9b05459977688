import codecs

import pytest

from beam_sketch.inputs.text import lines
from tests.inputs.reading import cut_small, entries, plan, read, refusal, triples, write

CLEAN = [(0, 1, 1.5), (3, 0, -2.0), (12, 7, 1234.25)]
BODY = "0,1,1.5\n3,0,-2\n12,7,1234.25\n"
TABLE = "row,col,value\n" + BODY

TWINS = {
    "header": TABLE,
    "no header": BODY,
    "no final line end": TABLE.rstrip(),
    "crlf": TABLE.replace("\n", "\r\n"),
    "cr": TABLE.replace("\n", "\r"),
    "ctrl-z": TABLE + "\x1a",
    "tabs": TABLE.replace(",", "\t"),
    "runs of tabs": TABLE.replace(",", "\t\t"),
    "pipes": TABLE.replace(",", "|"),
    "double colons": BODY.replace(",", "::"),
    "spaces": TABLE.replace(",", " "),
    "runs of spaces": "  0   1\t 1.5 \n  3   0  -2\n 12   7  1234.25\n",
    "semicolons": TABLE.replace(",", ";"),
    "decimal commas": TABLE.replace(",", ";").replace(".", ","),
    "decimal commas and spaces": BODY.replace(",", " ").replace(".", ","),
    "quoted decimal commas": '0,1,"1,5"\n3,0,-2\n12,7,"1234,25"\n',
    "thousands commas": '0,1,1.5\n3,0,-2\n12,7,"1,234.25"\n',
    "thousands points": "0;1;1,5\n3;0;-2\n12;7;1.234,25\n",
    "thousands spaces": "0;1;1,5\n3;0;−2\n12;7;1\u00a0234,25\n",
    "padding": " Row , COL ,\tValue\n0, 1, 1.5\n3 ,0 ,-2 \n12, 7,1234.25\n",
    "reordered": "x,j,i\n1.5,1,0\n-2,0,3\n1234.25,7,12\n",
    "extra column": "note,row,col,value\na,0,1,1.5\n,3,0,-2\nc,12,7,1234.25\n",
    "multi-line note": 'row,col,value,note\n0,1,1.5,"a\n5,5,5,b\n"\n3,0,-2,\n12,7,1234.25,c\n',
    "pandas index": ",row,col,value\n0,0,1,1.5\n1,3,0,-2\n2,12,7,1234.25\n",
    "pandas without names": ",0,1,2\n0,0,1,1.5\n1,3,0,-2\n2,12,7,1234.25\n",
    "write.csv": '"","a","b","n"\n"1",0,1,1.5\n"2",3,0,-2\n"3",12,7,1234.25\n',
    "write.table": '"i" "j" "x"\n"1" 0 1 1.5\n"2" 3 0 -2\n"3" 12 7 1234.25\n',
    "float ids": "0.0,1.0,1.5\n3.0,0.0,-2\n12.0,7.0,1234.25\n",
    "matlab": "  0.0000000e+00  1.0000000e+00  1.5\n  3.0000000e+00  0 -2\n 1.2e+01 7 1.23425D3\n",
    "all quoted": '"row","col","value"\n"0","1","1.5"\n"3","0","-2"\n"12", "7", "1234.25"\n',
    "sep line": "sep=;\n" + TABLE.replace(",", ";"),
    "title": "Ratings, as of 2024\n\n" + TABLE,
    "padded title": "Ratings,,\n,,\n" + TABLE + ",,\n\n",
    "title and no header": "Ratings\n" + BODY,
    "comments": '# one\n% two\n0,1,1.5\n#three\n# 9,9,9\n3,0,-2\n# a,"b\n12,7,1234.25\n',
    "many comments": "##key=value\n" * 80 + TABLE,
    "header in a comment": "# col row value\n1 0 1.5\n0 3 -2\n7 12 1234.25\n",
    "header marked as a comment": "#col,row,value\n1,0,1.5\n0,3,-2\n7,12,1234.25\n",
    "trailing delimiters": TABLE.replace("\n", ",\n"),
    "trailing delimiters in the body": "row,col,value\n" + BODY.replace("\n", ",\n"),
    "joined with cat": "\ufeffrow,col,value\n0,1,1.5\n\ufeffrow,col,value\n3,0,-2\n12,7,1234.25\n",
    "utf-16": TABLE.encode("utf-16"),
    "utf-16 big-endian": codecs.BOM_UTF16_BE + TABLE.encode("utf-16-be"),
    "utf-16 without a mark": TABLE.encode("utf-16-le"),
    "utf-32": TABLE.encode("utf-32"),
}


@pytest.fixture(params=[10**6, 9], ids=["whole", "split"])
def csv(request, tmp_path):
    """Writes a file, which is then read in one piece or in many."""
    with cut_small(request.param):
        yield lambda content, name="m.csv": write(tmp_path, name, content)


@pytest.mark.parametrize("form", TWINS)
def test_an_ordinary_file_reads_as_its_clean_twin(csv, form):
    assert entries(csv(TWINS[form])) == CLEAN


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("1,2\n3,4\n", [(1, 2, 1), (3, 4, 1)]),
        ("# FromNodeId\tToNodeId\n1\t2\n", [(1, 2, 1)]),
        ("a,b\n1,2\n", [(1, 2, 1)]),
        ("user,item\nann,pen\nuser,item\nbo,ink\n", [("ann", "pen", 1), ("bo", "ink", 1)]),
        ("ann,bo\nbo,cy\n", [("ann", "bo", 1), ("bo", "cy", 1)]),
        ("0,1,2\n1,1,3\n", [(0, 1, 2), (1, 1, 3)]),
        ("ann,pen,2\nbo,ink,3\n", [("ann", "pen", 2), ("bo", "ink", 3)]),
        ("a,1,2\n5,1,3\n", [("5", 1, 3), ("a", 1, 2)]),
        ("007,1,1\n7,1,2\nNA,1,3\n", [("007", 1, 1), ("7", 1, 2), ("NA", 1, 3)]),
        ("1,0x10,1\n1,16,2\n", [(1, "0x10", 1), (1, "16", 2)]),
        (f"{2**63 - 1},{2**53 + 1},1\n", [(2**63 - 1, 2**53 + 1, 1)]),
        (f"1,1,1\n{2**63},1,1\n", [("1", 1, 1), (str(2**63), 1, 1)]),
        ("1e+05,1,1\n", [(100000, 1, 1)]),
        ("#a,1,2\n#b,1,3\n", [("#a", 1, 2), ("#b", 1, 3)]),
        ("# 1 2\na 1 3\nb 1 4\n", [("#", 1, 2), ("a", 1, 3), ("b", 1, 4)]),
        ("user 1,item 2,1\nuser 3,item 4,1\n", [("user 1", "item 2", 1), ("user 3", "item 4", 1)]),
        ('"a,b",1,2\n"c\nd ""e""",1,3\n', [("a,b", 1, 2), ('c\nd "e"', 1, 3)]),
        (
            '5" disk,1,2\n"Up" (2009),1,3\n"a,",1,4\n',
            [('"Up" (2009)', 1, 3), ('5" disk', 1, 2), ("a,", 1, 4)],
        ),
        ('"new york" 1 2\nrome  1 3\n', [("new york", 1, 2), ("rome", 1, 3)]),
        ("café €,1,2\n".encode("cp1252"), [("café €", 1, 2)]),
        ("sum,1,2\nword,1,1\ntotal,1,3\n", [("sum", 1, 2), ("total", 1, 3), ("word", 1, 1)]),
        ("1;2;1,234\n", [(1, 2, 1.234)]),
        ("1;2;1.234\n1;3;0,5\n", [(1, 2, 1234), (1, 3, 0.5)]),
        ("1;2;1.234\n1;3;0.5\n", [(1, 2, 1.234), (1, 3, 0.5)]),
        (",col,value\n4,1,2\n", [(4, 1, 2)]),
        ("rating,user,item\n5,1,2\n", [(1, 2, 5)]),
        ("x,y,z\n5,1,2\n", [(5, 1, 2)]),
        ("row,col,value\n", []),
        ("", []),
    ],
)
def test_what_a_file_means(csv, content, expected):
    assert entries(csv(content)) == expected


@pytest.mark.parametrize(
    ("content", "flag", "options", "expected"),
    [
        (
            "userId,movieId,rating,timestamp\n1,2,3,4\n",
            "userId, movieId, rating, timestamp",
            {"columns": "movieid,userId,rating"},
            [(2, 1, 3)],
        ),
        ("1::2::3::4\n", "--columns", {"columns": "2,1,3"}, [(2, 1, 3)]),
        ("user,item,timestamp\n1,2,3\n", "--columns", {"columns": "user,item"}, [(1, 2, 1)]),
        ("n,user,item\n1,2,3\n", "--columns", {"columns": "user,item,n"}, [(2, 3, 1)]),
        ("gene,s1,s2\na,2,3\n", "--format dense", {"format": "dense"}, [(0, 0, 2), (1, 0, 3)]),
        ("0.5,2,0\n", "--format dense", {"format": "dense"}, [(0, 0, 0.5), (1, 0, 2)]),
        (
            "ann,pen\nbo,ink\n",
            "--no-header",
            {"header": False},
            [("ann", "pen", 1), ("bo", "ink", 1)],
        ),
        ("a,b,2024\n1,2,3\n", "--header", {"header": True}, [(1, 2, 3)]),
        ("0,1,2\n" + "4,5,0.5\n" * 8, "--header", {"header": True}, [(4, 5, 0.5)] * 8),
        ('1,2,"1,234"\n', "line 1 (1,234)", {"decimal": "."}, [(1, 2, 1234)]),
        ("1;2;1.234\n", "--decimal", {"decimal": ","}, [(1, 2, 1234)]),
        (
            "1;2;0,5\n1;3;0.5\n",
            "line 2 (0.5)",
            {"decimal": ",", "skip_invalid": True},
            [(1, 2, 0.5)],
        ),
        ("1.000;2;3\n", "--decimal", {"decimal": ","}, [(1000, 2, 3)]),
        ("7,1,1\nNA,1,2\n", "--ids text", {"ids": "text,integer"}, [("7", 1, 1), ("NA", 1, 2)]),
        ("-7,1,1\n", "--ids text", {"ids": "text"}, [("-7", "1", 1)]),
        ("a,1,1\nTotal,2,1\n", "--ids", {"ids": "text,integer"}, [("Total", 2, 1), ("a", 1, 1)]),
        ('1,"a,7\nb",1\n', "--ids", {"ids": "integer,text"}, [(1, "a,7\nb", 1)]),
        ("1!2!3\n", "--delimiter", {"delimiter": "!"}, [(1, 2, 3)]),
    ],
)
def test_an_ambiguous_file_names_the_flag_that_settles_it(csv, content, flag, options, expected):
    path = csv(content)
    assert flag in refusal(path)
    assert entries(path, **options) == expected


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("1,2,nan", "not a finite number"),
        ("1,2,-inf", "not a finite number"),
        ("1,2,1e999", "not a finite number"),
        ("1,2,abc", "'abc' is not a finite number"),
        ("1,2,", "value is missing"),
        (",2,3", "row id is missing"),
        ("1,2", "expected 3 cells, but found 2"),
        ("1,2,3,4", "expected 3 cells, but found 4"),
        ("-1,2,3", "is negative"),
        ("1,2.5,3", "not a whole number"),
        ("9007199254740993.0,2,3", "too short to hold all its digits"),
        ("1.23457E+11,2,3", "too short to hold all its digits"),
        ("#REF!,2,3", "not an integer"),
        ("Total,,1233.75", "totals"),
        ("Total,8,1233.75", "totals"),
        ("junk,2,junk", "not an integer"),
    ],
)
def test_a_bad_record_is_named_or_dropped(csv, line, cause):
    path = csv(TABLE + "\n" + line)
    message = refusal(path)
    assert f"{path}, line 6" in message and cause in message and "--skip-invalid" in message
    kept = read(path, skip_invalid=True)
    assert (triples(kept), kept.skipped) == (CLEAN, 1)


@pytest.mark.parametrize("first", ["1,2", "1,2,oops", "1,2,NaN", "ann,pen,NA", "ann,pen,", "ann,4"])
def test_a_bad_first_record_is_not_taken_for_a_title(csv, first):
    rest = "bo,ink,1\ncy,pad,2\n" if first.startswith("ann") else BODY
    assert "line 1" in refusal(csv(f"{first}\n{rest}"))


def test_unquoted_decimal_commas_are_not_taken_for_an_index(csv):
    assert "line 2: expected 3 cells, but found 4" in refusal(
        csv("row,col,value\n4,2,1,5\n7,1,2,5\n")
    )


def test_the_earliest_fault_is_reported(csv):
    assert "line 4" in refusal(csv(BODY + "1,1,x\n-1,1,1\n1,1\n"))


def test_values_after_many_empty_ones_are_not_ignored(csv):
    assert "line 61" in refusal(csv("1,2,\n" * 60 + "1,2,5\n"))


@pytest.mark.parametrize(
    "content", ['a,1,1\n"b,1,1\nc,1,1\n', 'a\t1\t1\n"\t1\t1\n"\t2\t1\nb\t1\t1\n']
)
def test_a_stray_quote_does_not_swallow_records(csv, content):
    assert "line 2: a quote opens" in refusal(csv(content), skip_invalid=True)


def test_one_late_label_makes_the_column_text_in_every_file(csv):
    paths = csv("1,1,1\n", "a.csv"), csv("2,2,2\n" * 60 + "x,3,3\n", "b.csv")
    assert set(entries(*paths)) == {("1", 1, 1), ("2", 2, 2), ("x", 3, 3)}


def test_integer_ids_on_request(csv):
    assert entries(csv("007,1,1\n"), ids="integer") == [(7, 1, 1)]
    assert "'0x10' is not an integer" in refusal(csv("0x10,1,1\n"), ids="integer")
    assert "past 2^63 - 1" in refusal(csv(f"{2**63},1,1\n"), ids="integer")


def test_a_named_encoding(csv):
    assert entries(csv("мир,1,2\n".encode("cp1251")), encoding="cp1251") == [("мир", 1, 2)]
    assert "truncated" in refusal(csv(TABLE.encode("utf-16")[:-1]))


def test_transposing_comes_after_the_other_options(csv):
    assert entries(csv("1,2,3\n"), ids="text,integer", transpose=True) == [(2, "1", 3)]


@pytest.mark.parametrize(
    ("one", "other"),
    [
        ("user,item,n\n1,2,3\n", "item,user,n\n2,1,3\n"),
        ("col,row,value\n1,2,3\n", "1,2,3\n"),
        ("1,2,3\n", "1,2\n"),
    ],
)
def test_files_must_agree_on_their_columns(csv, one, other):
    assert "do not agree" in refusal(csv(one, "a.csv"), csv(other, "b.csv"))


def test_an_unknown_column_lists_the_known_ones(csv):
    assert "no column 'v'. Its columns are row, col, value" in refusal(
        csv(TABLE), columns="row,col,v"
    )


@pytest.mark.parametrize("before", [0, 60])
@pytest.mark.parametrize("split", [10**6, 3000])
def test_a_line_past_the_limit(tmp_path, monkeypatch, before, split):
    monkeypatch.setattr(lines, "MAX_LINE_BYTES", 20_000)
    path = write(tmp_path, "m.csv", "1,1,1\n" * before + "7" * 100_000 + "\n1,1,1\n")
    with cut_small(split, 1000):
        assert f"line {before + 1}: the line is longer than" in refusal(path)


def test_splits_cover_the_file(tmp_path):
    path = write(tmp_path, "m.csv", TABLE + BODY * 30)
    with cut_small(100):
        splits = plan(path)
    assert len(splits) == 9
    assert sum(split.size for split in splits) == path.stat().st_size
