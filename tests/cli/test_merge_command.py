"""`merge`, `--error` and `--compact`, from the files to the answer."""

import json
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from scipy import sparse

import beam_sketch as bs
from beam_sketch.cli.commands import merge as merge_command
from tests.api.test_merge import days
from tests.sketching.test_estimate import counts, true_error
from tests.support import entries_of, write_shards

WHOLE = counts(60, 300)


@pytest.fixture
def daily(cli):
    for number, day in enumerate(days(WHOLE, 3)):
        write_shards(sparse.coo_array(day), f"data/{number}", shards=1)
        bs.sketch(day, 2000, method=["l1", "balanced"][number % 2], seed=number).save(
            f"days/{number}"
        )


def test_days_merge_into_a_month_that_evaluate_accepts(cli, daily, monkeypatch):
    status, out, err = cli("merge", "days", "-o", "days/month", "--samples", "3k", "--seed", 1)
    month = bs.load("days/month")
    assert (status, err) == (0, "")
    assert "Merged 3 sketches" in out and f"Estimated error: {month.estimated_error:.3g} " in out
    assert "merged from 3 sketches: balanced, l1" in cli("info", "days/month").out
    measured = json.loads(
        cli("evaluate", "data", "--sketch", "days/month", "--rank", 1, "--json").out
    )
    assert measured["spectral_error"] == pytest.approx(
        true_error(WHOLE, month.to_scipy()), rel=0.02
    )

    assert "already holds a sketch" in cli("merge", "days", "-o", "days/month").err
    assert "both hold the same sketch" in cli("merge", "days", "-o", "year").err
    assert not Path("year").exists()
    monkeypatch.setattr(merge_command, "LOCAL_SHUFFLE_ENTRIES", 0)
    again = cli("merge", "days", "-o", "days/month", "--samples", 3000, "--seed", 1, "--overwrite")
    assert again.status == 0 and bs.load("days/month").info == month.info


def test_a_running_sum_takes_its_own_output(cli, daily):
    bs.merge(["days/0", "days/1"]).save("total")
    assert cli("merge", "total", "days/2", "-o", "total", "--overwrite").status == 0
    merged, expected = bs.load("total"), bs.merge("days")
    np.testing.assert_allclose(merged.to_scipy().toarray(), expected.to_scipy().toarray())
    assert merged.estimated_error == pytest.approx(expected.estimated_error)


def test_a_plain_sketch_of_sketches_claims_no_error(cli, daily):
    out = cli(
        "sketch", "days/0", "days/1", "-o", "old", "--samples", "100%", "--method", "balanced"
    ).out
    assert "Estimated error: none" in out and "merge" in out
    assert entries_of(bs.load("old"))["value"] == entries_of(bs.merge("days/[01]"))["value"]
    assert json.loads(cli("info", "old", "--json").out)["estimated_error"] is None
    assert bs.merge(["old", "days/2"]).estimated_error is None


def test_what_cannot_be_merged_is_named(cli, daily):
    assert "is a file" in cli("merge", "data/0/0.parquet", "-o", "out").err
    assert "no sketch to merge in dais" in cli("merge", "days", "dais", "-o", "out").err
    (part,) = Path("days/1").glob("part-*")
    part.write_bytes(part.read_bytes()[:-1])
    status, _, err = cli("merge", "days", "-o", "out")
    assert status == 1 and f"{part} is damaged" in err and not Path("out").exists()


def test_names_stay_where_they_agree_and_unlike_ones_are_refused(cli):
    for sample, (cells, scale) in {"a": ("xy", 1), "b": ("xy", 2), "c": ("xz", 3)}.items():
        Path(sample).mkdir()
        scipy.io.mmwrite(
            f"{sample}/matrix.mtx", sparse.coo_array(scale * np.array([[1, 2], [3, 0]]))
        )
        Path(sample, "genes.tsv").write_text("G1\tActb\nG2\tGapdh\n")
        Path(sample, "barcodes.tsv").write_text("\n".join(cells) + "\n")
        assert (
            cli("sketch", sample, "-o", f"{sample}-sketch", "--samples", 9, "--method", "l1").status
            == 0
        )
    bs.merge(["a-sketch", bs.load("b-sketch")], 2).save("ab")
    assert bs.load("ab").row_names.tolist() == ["Actb", "Gapdh"]
    assert (
        "column 1 is 'y' in ab and 'z' in c-sketch"
        in cli("merge", "ab", "c-sketch", "-o", "out").err
    )


def test_sketch_meets_an_error_or_says_what_it_reached(cli):
    write_shards(sparse.coo_array(WHOLE), "data")
    status, out, err = cli("sketch", "data", "-o", "a", "--error", 0.3, "--compact", "--seed", 0)
    assert status == 0 and "for an error of 0.3 by balanced" in out and "warning" not in err
    assert entries_of(bs.load("a")) == entries_of(bs.sketch(WHOLE, error=0.3, compact=True, seed=0))
    status, _, err = cli("sketch", "data", "-o", "b", "--error", 0.1, "--samples", 900, "--seed", 0)
    assert status == 0 and f"reached is about {bs.load('b').estimated_error:.3g}" in err
    assert "mostly noise" in cli("sketch", "data", "-o", "c", "--samples", 50, "--seed", 0).err
    status, _, err = cli("sketch", "data", "-o", "d")
    assert status == 2 and "--samples" in err and "--error" in err
