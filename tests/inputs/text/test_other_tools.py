"""Files as other programs write them. Where one is refused, its advice is followed."""

import argparse
import shlex

import pytest

from beam_sketch.cli.input_options import add_input_options, read_keywords
from tests.inputs.reading import cut_small, entries, how_read, read, refusal, to_dense, write

DENSE = "--format dense"
# Two observations of three features, as each program writes them.
MATRIX = [[1, 0], [2, 3], [0, 4]]
PAIRS = [(1, 2, 1), (2, 3, 1), (3, 1, 1)]
EDGES = "1 2\n2 3\n3 1\n"


@pytest.fixture(params=[10**6, 11], ids=["whole", "split"])
def file(request, tmp_path):
    with cut_small(request.param):
        yield lambda content, name="m.txt": write(tmp_path, name, content)


def keywords(flags):
    parser = argparse.ArgumentParser()
    add_input_options(parser)
    given = read_keywords(parser.parse_args(shlex.split(flags)))
    return {name: value for name, value in given.items() if name != "exclude"}


def following(path, flags, advice):
    """The options after each piece of advice, which the refusal before it must hold."""
    for mend in advice:
        message = refusal(path, **keywords(flags))
        assert mend in message
        assert mend == "--skip-invalid" or "--skip-invalid" not in message
        flags += f" {mend}"
    return keywords(flags)


TABLES = {
    "numeric gene ids": ("GeneID\ta\tb\tc\n900\t1\t2\t0\n65\t0\t3\t4\n",),
    "pandas pivot": ("userId,31,47,50\n101,1,2,0\n205,0,3,4\n",),
    "pandas pivot with gaps": ("userId,31,47,50\n101,1,2,\n205,,3,4\n", "--skip-invalid"),
    "pandas margins": (
        "user,a,b,c,All\nx,1,2,0,3\ny,0,3,4,7\nAll,1,5,4,10\n",
        "--columns 2-4",
        "--skip-invalid",
    ),
    "pandas levels": (
        ",n,n,n\nmovieId,31,47,50\nuserId,,,\n101,1,2,0\n205,0,3,4\n",
        "--skip-lines 3 --no-header --columns 2-4",
    ),
    "pandas without names": ("0,1,2\n1,2,0\n0,3,4\n", "--header"),
    "Excel pivot": (
        "Sum of n,Column Labels,,,\r\nRow Labels,a,b,c,Grand Total\r\nx,1,2,0,3\r\ny,0,3,4,7\r\n",
        "--columns 2-4",
    ),
    "a column of sums": ("name,a,b,c,total\nx,1,2,0,3\ny,0,3,4,7\n", "--columns 2-4"),
    "years": ("country,2020,2021,2022\nfr,1,2,0\nde,0,3,4\n", "--header"),
    "write.table": ('"a" "b" "c"\n"g1" 1 2 0\n"g2" 0 3 4\n',),
    "write.table with numbers for names": ('"7" "8" "9"\n"1" 1 2 0\n"2" 0 3 4\n',),
    "write.table with commas": ("AA-1,CC-1,GG-1\ng1,1,2,0\ng2,0,3,4\n",),
    "write.table of Entrez ids": ("a\tb\tc\n900\t1\t2\t0\n65\t0\t3\t4\n",),
    "write.table without quotes": ("a b c\n900 1 2 0\n65 0 3 4\n", "--header"),
    "write.csv2": ('"";"a";"b";"c"\n"g1";1,0;2;0\n"g2";0;3,0;4\n',),
    "featureCounts": (
        '# Program:featureCounts v2.0.1; Command:"featureCounts" "-a" "x.gtf"\n'
        "Geneid\tChr\tStart\tEnd\tStrand\tLength\ta.bam\tb.bam\tc.bam\n"
        "900\t1;1\t11;50\t20;70\t+;+\t31\t1\t2\t0\n65\t2\t100\t200\t-\t101\t0\t3\t4\n",
    ),
    "HTSeq": ("g1\t1\t2\t0\ng2\t0\t3\t4\n__no_feature\t9\t9\t9\n__ambiguous\t0\t1\t0\n",),
    "STAR": ("N_unmapped\t9\t9\t9\nN_noFeature\t7\t8\t7\ng1\t1\t2\t0\ng2\t0\t3\t4\n",),
    "GCT": (
        "#1.2\n2\t3\nName\tDescription\ta\tb\tc\ng1\tone\t1\t2\t0\ng2\ttwo\t0\t3\t4\n",
        "--skip-lines 2",
        "--columns 3-5",
    ),
    "GCT saved by Excel": (
        "#1.2\t\t\t\n2\t3\t\t\nName\ta\tb\tc\ng1\t1\t2\t0\ng2\t0\t3\t4\n",
        "--skip-lines 2",
    ),
    "BED": ("chr\tstart\tend\ta\tb\tc\nX\t10\t20\t1\t2\t0\nY\t5\t9\t0\t3\t4\n", "--columns 4-6"),
    "BIOM": (
        "# Constructed from biom file\n#OTU ID\ta\tb\tc\ttaxonomy\n"
        "44\t1.0\t2.0\t0.0\tk__B; p__F\n12\t0.0\t3.0\t4.0\tk__B\n",
        "--columns 2-4",
    ),
    "GEO": (
        '!Series_title\t"A, b"\n!series_matrix_table_begin\n"ID_REF"\t"a"\t"b"\t"c"\n'
        '"p1"\t1\t2\t0\n"p2"\t0\t3\t4\n!series_matrix_table_end\n',
        "--skip-lines 2",
    ),
    "word2vec": ("2 3\nthe 1 2 0\nof 0 3 4\n", "--skip-lines 1"),
    "ARFF": ("@relation r\n@attribute a real\n@data\n1,2,0\n0,3,4\n", "--skip-lines 3"),
    "numpy.savetxt": ("# id a b c\n900 1 2 0\n65 0 3 4\n",),
    "MATLAB": ("   1.0000000e+00   2.0000000e+00   0.0e+00\n   0.0e+00   3.0e+00   4.0e+00\n",),
    "times": ("a,b,c,at\n1,2,0,1600000000\n0,3,4,1600000500\n", "--columns 1-3"),
    "joined with cat": ("userId,31,47,50\n101,1,2,0\nuserId,31,47,50\n205,0,3,4\n",),
}


@pytest.mark.parametrize("tool", TABLES)
def test_a_dense_table(file, tool):
    content, *advice = TABLES[tool]
    path = file(content)
    assert to_dense(read(path, **following(path, DENSE, advice))).tolist() == MATRIX


@pytest.mark.parametrize(
    ("content", "mend"),
    [
        ("gene\tcontrol\ttreated\nCD3\t1\t2\nCD4\t0\t3\n", DENSE),
        ("id,f1,f2\n900,1,2\n65,0,3\n", DENSE),
        ('"a" "b"\n"g1" 1 2\n"g2" 0 3\n', f"{DENSE} --header"),
        ("g1\t1\t2\ng2\t0\t3\n__no_feature\t9\t9\n", DENSE),
        (",control,treated\nCD3,1,2\nCD4,0,3\n", DENSE),
    ],
)
def test_a_narrow_dense_table_is_not_taken_for_triplets(file, content, mend):
    path = file(content)
    assert to_dense(read(path, **following(path, "", [mend]))).tolist() == MATRIX[:2]


@pytest.mark.parametrize("header", [",ctl,trt,mock", '"ctl","trt","mock"'])
def test_row_names_are_not_taken_for_an_index(file, header):
    path = file(f"{header}\ng1,1,2,0\ng2,0,3,4\n")
    assert to_dense(read(path, **following(path, "", [DENSE]))).tolist() == MATRIX


TRIPLETS = {
    "sizes": ("3 3 3\n1 2 1\n2 3 1\n3 1 1\n", "--skip-lines 1"),
    "sizes above a header": ("3 3 3\nrow col value\n1 2 1\n2 3 1\n3 1 1\n", "--skip-lines 1"),
    "nodes and edges": ("3 3\n" + EDGES, "--skip-lines 1"),
    "nodes and weighted edges": ("3 3\n1 2 1\n2 3 1\n3 1 1\n", "--skip-lines 1"),
    "a count": ("3\n" + EDGES, "--skip-lines 1"),
    "SNAP": ("# Directed graph\n# Nodes: 3 Edges: 3\n# FromNodeId\tToNodeId\n" + EDGES,),
    "KONECT": ("% asym unweighted\n% 3 3 3\n" + EDGES,),
    "DIMACS": ("c a b\np edge 3 3\ne 1 2\ne 2 3\ne 3 1\n", "--skip-lines 2 --columns 2,3"),
    "Pajek": ('*Vertices 3\n1 "a"\n2 "b"\n3 "c"\n*Arcs\n' + EDGES, "--skip-lines 5"),
    "MovieLens": (
        "1::2::1::978300760\n2::3::1::978302109\n3::1::1::978301968\n",
        "--columns 1,2,3",
    ),
    "MovieLens with a header": (
        "userId,movieId,rating,timestamp\n1,2,1,9\n2,3,1,9\n3,1,1,9\n",
        "--columns userId,movieId,rating",
    ),
    "times": ("u,i,created_at\n1,2,9\n2,3,9\n3,1,9\n", "--columns u,i"),
    "dates": ("1,2,2005-09-06\n2,3,2005-05-13\n3,1,2004-01-02\n", "--columns 1,2"),
    "values first": ("1.00,1,2\n1.00,2,3\n1.00,3,1\n0.25,0,0\n-0.25,0,0\n", "--columns 2,3,1"),
    "Hive": (EDGES.replace(" ", "\x01"),),
    "tildes": (EDGES.replace(" ", "~"), "--delimiter '~'"),
    "psql": (" i | j \n---+---\n" + EDGES.replace(" ", " | ") + "(3 rows)\n",),
    "MySQL": ("+---+---+\n| i | j |\n+---+---+\n| 1 | 2 |\n| 2 | 3 |\n| 3 | 1 |\n+---+---+\n",),
}


@pytest.mark.parametrize("tool", TRIPLETS)
def test_a_list_of_entries(file, tool):
    content, *advice = TRIPLETS[tool]
    path = file(content)
    assert [one for one in entries(path, **following(path, "", advice)) if one[0]] == PAIRS


@pytest.mark.parametrize(
    ("content", "mend", "labels"),
    [
        ('a,b,n\n"7\\" single",x,1\nplain,x,1\n', "--quoting backslash", ['7" single', "plain"]),
        ('p,x,1\n"say \\"hi\\", ok",x,1\n', "--quoting backslash", ["p", 'say "hi", ok']),
        ('"a\\"b" "x" 1\n"c:\\\\d" "x" 1\n', "--quoting backslash", ['a"b', "c:\\d"]),
        ("p,x,1\n" * 60 + '"7\\"",x,1\n', "--quoting backslash", ['7"', "p"]),
        ('p\tx\t1\n"open\tx\t1\nq\tx\t1\n', "--quoting none", ['"open', "p", "q"]),
        ('p\tx\t1\n"open\tx\t1\nshut"\tx\t1\n', "--quoting none", ['"open', "p", 'shut"']),
        ('"c:\\",x,1\n"d:\\",x,1\n', None, ["c:\\", "d:\\"]),
    ],
)
def test_quoting(file, content, mend, labels):
    path = file(content)
    assert sorted(set(read(path, **following(path, "", [mend] * bool(mend))).row)) == labels


def test_stray_quotes_in_an_unread_column_lose_no_record(file):
    path = file('1\t2\t"open\t1\n2\t3\tshut"\t1\n3\t1\tx\t1\n')
    assert entries(path, **following(path, "--columns 1,2,4", ["--quoting none"])) == PAIRS


@pytest.mark.parametrize(
    "content",
    [
        "0 1 2 3 4\n1 5 2\n2 7 8 9\n3 1 4\n4 6 0\n",
        "1:\n101,3,2005-09-06\n102,5,2005-05-13\n2:\n101,4,2004-01-02\n",
        "1,1,1\n" * 60 + "2:\n" + "1,1,1\n" * 60,
        "  (0, 1)\t2.0\n  (2, 3)\t1.0\n",
        "%%MatrixMarket matrix coordinate real general\n2 2 2\n0 1 1\n1 1 1\n",
        "1 1:2 3:4\nlabel features\n0 2:3 4:1\n",
    ],
)
def test_dropping_is_not_advised_where_it_would_give_another_matrix(file, content):
    assert "--skip-invalid" not in refusal(file(content))


def test_a_line_of_words_in_a_dense_table_is_not_to_be_dropped(file):
    message = refusal(file("a,b\n1,2\nkg,cm\n3,4\n5,6\n"), format="dense")
    assert "line 3" in message and "--skip-invalid" not in message


def test_the_flags_for_the_other_reading(file):
    assert entries(file("3 3\n" + EDGES), skip_lines=0) == [*PAIRS, (3, 3, 1)]
    assert entries(file("% sym\n" + EDGES), symmetric=False) == PAIRS
    counts = file("g1\t1\n__no_feature\t9\n")
    assert to_dense(read(counts, format="dense", ids="integer")).tolist() == [[1, 9]]
    table = file("GeneID,a\n900,1\n")
    assert to_dense(read(table, format="dense", columns="1-")).tolist() == [[900], [1]]


@pytest.mark.parametrize(
    ("content", "advice", "shape"),
    [
        ("2 6 4\n0,2 1:0.5 4:2\n 0:1\n", [], (6, 2)),
        ("2 6\n1:0.5 4:2\n0:1\n", [], (6, 2)),
        ("2\n1 1:0.5 4:2\n0 0:1\n", ["--skip-lines 1"], (0, 2)),
        ("label features\n1 1:0.5 4:2\n0 0:1\n", ["--skip-lines 1"], (0, 2)),
        ("7 6 4\n1 1:0.5 4:2\n0 0:1\n", ["--skip-lines 1"], (0, 2)),
    ],
)
def test_a_line_above_svmlight_takes_no_number(file, content, advice, shape):
    path = file(content)
    options = following(path, "", advice)
    assert entries(path, **options) == [(0, 1, 1), (1, 0, 0.5), (4, 0, 2)]
    assert read(path, **options).shape == shape


def test_an_undirected_graph(file):
    both = [(1, 1, 5), (1, 2, 3), (2, 1, 3)]
    assert entries(file("% sym positive\n% 2 2 2\n1 1 5\n1 2 3\n")) == both
    path = file("# Undirected graph\n1 1 5\n1 2 3\n")
    assert "--symmetric" in how_read(path).warnings[0]
    assert entries(path, symmetric=True) == both and not how_read(path, symmetric=True).warnings
    assert entries(file("1,a,2\n"), symmetric=True) == [("1", "a", 2), ("a", "1", 2)]


@pytest.mark.parametrize(
    ("content", "mend", "first"),
    [
        ("1 2 1300000000\n3 4 1300000500\n", "--columns 1,2", (1, 2, 1)),
        (("a,1,1\n" * 60 + "Я,1,1\n").encode("cp1251"), "--encoding cp1251", ("Я", 1, 1)),
        ("".join(f"g{at},{at % 3},7\n" for at in range(12)), DENSE, (1, 0, 7)),
    ],
)
def test_a_doubt_without_a_name_to_go_by_is_a_warning(file, content, mend, first):
    path = file(content)
    (warning,) = how_read(path).warnings
    assert mend in warning and not how_read(path, **keywords(mend)).warnings
    assert first in entries(path, **keywords(mend))


def test_partition_folders_give_an_id(file):
    file("artist,plays\n1,5\n2,3\n", "plays/listener=0/part-0.csv")
    folder = file("artist,plays\n1,4\n# x\n", "plays/listener=1/part-0.csv").parents[1]
    assert entries(folder) == [(0, 1, 5), (0, 2, 3), (1, 1, 4)]
    file("artist,plays\n7,1\n", "plays/listener=ann/part-0.csv")
    assert entries(folder) == [("0", 1, 5), ("0", 2, 3), ("1", 1, 4), ("ann", 7, 1)]


def test_a_dense_table_names_its_rows_and_columns(file):
    path = file("gene,a,b\ng1,1,2\n# x\ng2,0,3\nTotal,1,5\n")
    reading = how_read(path, format="dense", skip_invalid=True)
    assert [reading.names(axis).to_pylist() for axis in (0, 1)] == [["a", "b"], ["g1", "g2"]]


def test_a_delimiter_of_several_characters(file):
    assert entries(file(EDGES.replace(" ", "||")), delimiter="||") == PAIRS


def test_a_float_field(file):
    path = file("%%MatrixMarket matrix coordinate float general\n3 2 1\n2 2 0.5\n")
    assert entries(path) == [(1, 1, 0.5)]


@pytest.mark.parametrize("counts", ["2 3", "2", "2,3", "# 2 3", "# word a b c", "title\n2 3"])
def test_header_under_a_line_of_counts(tmp_path, counts):
    path = write(tmp_path, "m.vec", f"{counts}\nred 1 0 4\nblue 0 2 0\n")
    lines = counts.count("\n") + 1
    assert f"--skip-lines {lines} --no-header" in refusal(path, format="dense", header=True)
    options = {"format": "dense", "skip_lines": lines}
    assert entries(path, header=False, **options) == [(0, 0, 1), (1, 1, 2), (2, 0, 4)]
    assert entries(path, header=True, **options) == [(1, 0, 2)]
    path.write_text(f"{counts}\nword a b c\nred 1 0 4\nblue 0 2 0\n")
    assert entries(path, format="dense", header=True) == [(0, 0, 1), (1, 1, 2), (2, 0, 4)]


def test_header_under_a_count_of_triplets(tmp_path):
    path = write(tmp_path, "m.csv", "2\n0,1,5\n1,1,3\n")
    assert "--skip-lines 1 --no-header" in refusal(path, header=True)
    path.write_text("Sales in 2024\n0,1,2\n1,1,3\n")
    assert entries(path, header=True) == [(1, 1, 3)]
