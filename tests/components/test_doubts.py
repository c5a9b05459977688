"""Each surprise gets a warning that names its mend, and ordinary input gets none."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.io
from scipy import sparse

import beam_sketch as bs
from tests.components import cells, exact
from tests.components.cells import FIT, NAMES, NEW, lognorm, no_warnings


@pytest.mark.parametrize("kind", ["log1p", "lognorm", "tfidf"])
def test_values_that_are_normalised_already(kind):
    data = cells.annotated(lognorm(FIT), layers={"counts": FIT})
    with pytest.warns(UserWarning, match="normalised already.*--layer"):
        bs.pca(data, 3, normalize=kind)
    with no_warnings():
        bs.pca(data, 3)
        bs.pca(FIT * 3.17, 3, normalize=kind)  # as from a tool that shares out reads
        bs.pca(FIT % 11 / 2, 3, normalize=kind)  # ratings
        model = bs.pca(data, 3, normalize=kind, layer="counts")
    with pytest.warns(UserWarning, match="normalised already"):
        model.transform(lognorm(NEW))


def test_cells_as_rows(tmp_path):
    scipy.io.mmwrite(tmp_path / "count_matrix.mtx", sparse.coo_array(FIT.T))
    (tmp_path / "genes.txt").write_text("\n".join(NAMES))
    barcodes = ["".join(np.random.default_rng(j).choice([*"ACGT"], 16)) + "-1" for j in range(56)]
    for given in (tmp_path, pd.DataFrame(FIT.T, barcodes, NAMES)):
        with pytest.warns(UserWarning, match="cells.*add --transpose"):
            bs.pca(given, 3)
        with no_warnings():
            assert len(bs.pca(given, 3, transpose=True).columns) == 56
            assert len(bs.pca(given, 3, transpose=False).columns) == 30


def test_empty_observations_where_the_input_counts_them():
    some = FIT * (np.arange(56) % 4 > 0)
    with pytest.warns(UserWarning, match="14 of the 56 columns are empty.*--keep-empty"):
        model = bs.pca(some, 3)
    with pytest.warns(UserWarning, match="14 of the 56 columns are empty"):
        model.transform(some)
    with no_warnings():
        bs.pca(cells.long_table(some), 3)


def test_a_row_that_drowns_the_others():
    timed = np.r_[FIT, [1.7e9 + 86400 * np.arange(56)]]
    table = pd.DataFrame(timed, [*NAMES, "time"])
    with pytest.warns(UserWarning) as said:
        bs.pca(table, 3)
    assert "row 30 ('time') has 100.0%" in str(said[0].message) and "--scale" in str(
        said[0].message
    )
    with no_warnings():
        model = bs.pca(table, 3, scale=True)
    scaled = timed / timed.std(axis=1, ddof=1, keepdims=True)
    assert model.singular_values == pytest.approx(exact.components(scaled, 3)[1])


def test_without_centring_the_shares_are_of_the_sum_of_squares(cli):
    np.save("counts.npy", FIT)
    done = cli("pca", "counts.npy", "-o", "model", "--rank=3", "--no-center", "--no-plot")
    for text in (done.out, cli("info", "model").out):
        assert "sum of squares" in text and "variance" not in text
    shares = np.linalg.svd(FIT)[1][:3] ** 2 / np.square(FIT).sum()
    assert bs.load_model(Path("model")).info["explained_variance_ratio"] == pytest.approx(shares)
