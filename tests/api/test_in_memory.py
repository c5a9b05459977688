"""AnnData, labels and input options for a matrix in memory, and calls that are mixed up."""

import anndata
import numpy as np
import pytest

import beam_sketch as bs
from tests.components.cells import FIT, NAMES, annotated, expected, h5ad, long_table

RIGHT = pytest.approx(expected(FIT, FIT), abs=1e-4)


def test_an_anndata_is_read_as_its_file_is(tmp_path):
    data = annotated(FIT + 1, layers={"counts": FIT})
    data.raw = annotated(FIT)
    backed = anndata.read_h5ad(h5ad(tmp_path / "cells.h5ad", FIT), backed="r")
    view = annotated(np.c_[FIT, FIT])[:56]
    for given, layer in ((data, "counts"), (data, "raw"), (backed, None), (view, None)):
        model = bs.pca(given, 3, layer=layer)
        assert model.column_vectors == RIGHT and model.rows["name"].to_pylist() == NAMES.tolist()
    with pytest.raises(bs.DataError, match="Pass layer='counts' or layer='X' or layer='raw'"):
        bs.pca(data, layer="other")


def test_every_function_takes_an_anndata(tmp_path):
    data = annotated(FIT)
    bs.sketch(data, FIT.size, method="top").save(tmp_path)
    sketch = bs.load(tmp_path)
    assert (sketch.to_scipy().toarray() == FIT).all() and (sketch.row_names == NAMES).all()
    assert bs.stats(data)["spectral_norm"] == pytest.approx(np.linalg.norm(FIT, 2))
    assert bs.evaluate(data, sketch)["spectral_error"] < 1e-6
    found = bs.compare(data, samples="50%", methods="balanced", seeds=1, rank=2)
    assert found["stats"]["frobenius_norm"] == pytest.approx(np.linalg.norm(FIT))


def test_transpose():
    table = long_table(FIT.T)
    for given in (FIT.T, FIT.T.tolist(), table, table.itertuples(index=False, name=None)):
        assert bs.pca(given, 3, transpose=True).column_vectors == RIGHT
    sketch = bs.sketch(FIT.T, FIT.size, method="top", transpose=True)
    assert (sketch.to_scipy().toarray() == FIT).all()
    with pytest.raises(bs.OptionError, match="header describes files"):
        bs.pca(FIT, header=True)


def test_mixed_up_calls_say_what_to_call(tmp_path):
    with pytest.raises(bs.OptionError, match=r"A\.pca\(rank\)"):
        bs.pca(bs.sketch(FIT, 100))
    with pytest.warns(UserWarning, match="beam_flags.*FitComponents"):
        model = bs.pca(FIT, 3, beam_flags=["--runner=FlinkRunner"], output=tmp_path)
    assert model.column_vectors == RIGHT
    with pytest.raises(bs.DataError, match="load_model"):
        bs.load(tmp_path)
