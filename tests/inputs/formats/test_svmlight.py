import pytest

from tests.inputs.reading import cut_small, entries, read, refusal, triples, write
from tests.support import SHARED, needs_shared

LINES = "# head\n+1 qid:4 7:1.5 2:-3 # tail\n\n0\n1,2\t0:2e1\n 5:1\n-1\n"


@pytest.mark.parametrize("split", [10**6, 6])
def test_lines_are_numbered_on_across_splits_and_files(tmp_path, split):
    write(tmp_path, "a.txt", LINES)
    write(tmp_path, "b.txt", "1 3:4\n1\n")
    with cut_small(split):
        block = read(tmp_path)
    assert triples(block) == [(0, 2, 20), (2, 0, -3), (3, 5, 4), (5, 3, 1), (7, 0, 1.5)]
    assert block.shape == (0, 7)


@pytest.mark.parametrize(
    ("pair", "cause"),
    [("3", "nor feature:value"), ("3:", "missing"), ("3:nan", "finite"), ("-3:1", "negative")],
)
def test_a_bad_pair_is_named_or_dropped(tmp_path, pair, cause):
    path = write(tmp_path, "m.svm", f"1 1:1\n1 2:2 {pair}")
    message = refusal(path)
    assert "line 2" in message and cause in message
    kept = read(path, skip_invalid=True)
    assert (triples(kept), kept.skipped) == ([(1, 0, 1), (2, 1, 2)], 1)


def test_times_of_day_are_not_pairs(tmp_path):
    path = write(tmp_path, "m.txt", "ann,Monday 12:30,1\nbo,Friday 09:00,2\n")
    assert entries(path) == [("ann", "Monday 12:30", 1), ("bo", "Friday 09:00", 2)]


@needs_shared
def test_public_files():
    folder = SHARED / "formats/svmlight"
    assert read(folder / "svmlight_classification.txt").shape == (0, 6)
    assert len(entries(folder / "svmlight_multilabel.txt")) == 8
    assert entries(folder / "svmlight_invalid_order.txt") == [
        (2, 0, -5.2),
        (5, 0, 2.5),
        (15, 0, 1.5),
    ]
    assert "line 1: 'python'" in refusal(folder / "svmlight_invalid.txt")
