"""Picking and scaling rows, against scanpy, scikit-learn and dense arithmetic."""

import anndata
import apache_beam as beam
import numpy as np
import pandas as pd
import pytest
import scanpy
from scipy import sparse
from sklearn.feature_extraction.text import CountVectorizer

import beam_sketch as bs
from beam_sketch.engine import beam_passes
from beam_sketch.passes.columns import partitioning
from tests.components import cells, exact
from tests.components.cells import FIT, IDS, NAMES, NEW, expected, vectors
from tests.support import ROOT, collect, write_shards

RECIPE = {"normalize": "lognorm", "min_columns": 3, "top_rows": 120, "scale": True, "clip": 4}


def rare_counts(rows=400, columns=300):
    """Rows of very different means, some in a few columns or in none."""
    rng = np.random.default_rng(0)
    rates = rng.gamma(0.3, size=(rows, 5)) * rng.lognormal(-1.5, 2, (rows, 1))
    return rng.poisson(rates @ rng.gamma(0.7, size=(5, columns))).astype(float)


A = rare_counts()


def by_scanpy(counts, min_columns=None, top_rows=120, clip=4):
    data = anndata.AnnData(sparse.csr_matrix(counts.T))
    scanpy.pp.normalize_total(data, target_sum=1e4)
    scanpy.pp.log1p(data)
    if min_columns:
        scanpy.pp.filter_genes(data, min_cells=min_columns)
    scanpy.pp.highly_variable_genes(data, n_top_genes=top_rows, subset=True)
    scanpy.pp.scale(data, max_value=clip)
    return data.var_names.astype(int).tolist(), data.X.T


@pytest.mark.parametrize("min_columns", [None, 3, 40])
def test_scanpys_recipe(min_columns, monkeypatch):
    monkeypatch.setattr(partitioning, "PANEL_RECORDS", 2000)
    genes, dense = by_scanpy(A, min_columns)
    model = bs.pca(A, 5, **RECIPE | {"min_columns": min_columns})
    assert model.rows["row"].to_pylist() == genes
    assert model.column_vectors == pytest.approx(expected(dense, dense, 5), abs=1e-3)
    assert model.explained_variance_ratio == pytest.approx(
        exact.components(dense, 5)[1] ** 2 / (dense.var(axis=1).sum() * 300)
    )


@pytest.mark.parametrize("center", [True, False])
@pytest.mark.parametrize("clip", [None, 1.5])
@pytest.mark.parametrize("shape", [(30, 90), (200, 60)], ids=["wide", "tall"])
def test_new_columns_are_scaled_and_clipped_as_the_fit_was(shape, clip, center):
    """Some rows are signed, one is constant, and one has zeros so rare that they are clipped."""
    dense = exact.counts(*shape).toarray()
    dense[:, 0] += 1
    dense[:5] *= np.random.default_rng(0).choice([-1, 1], (5, shape[1]))
    dense[5], dense[6] = 0.1, np.where(np.arange(shape[1]) % 20, 50 + dense[6], 0)
    fit, new = dense[:, :-10], np.c_[dense[:, -10:] * 2, np.zeros(shape[0])]
    mean, deviation = fit.mean(axis=1, keepdims=True), fit.std(axis=1, ddof=1, keepdims=True)
    deviation[deviation < 1e-9] = 1
    bound = clip or np.inf
    fit_z, new_z = (np.clip((x - mean * center) / deviation, -bound, bound) for x in (fit, new))
    u, singular, _, _ = exact.components(fit_z, 3, center)
    model = bs.pca(fit, 3, center=center, scale=True, clip=clip)
    u *= np.sign((u * model.row_vectors).sum(axis=0))
    assert model.singular_values == pytest.approx(singular)
    right = (new_z - fit_z.mean(axis=1, keepdims=True) * center).T @ u
    assert vectors(model.transform(new, keep_empty=True)) == pytest.approx(right, abs=1e-3)
    assert model.empty_vector == pytest.approx(right[-1], abs=1e-3)


def test_min_columns_is_min_df_and_the_rows_left_out_still_weigh(tmp_path):
    texts = [" ".join(f"w{i}" for i in np.repeat(range(400), column)) for column in A.T.astype(int)]
    words = np.array([f"w{i}" for i in range(400)], object)
    table = cells.long_table(A, words)
    bs.pca(table, 4, normalize="tfidf", min_columns=30, scale=True).save(tmp_path)
    model, kept = bs.load_model(tmp_path), (A > 0).sum(axis=1) >= 30
    assert model.rows["row"].to_pylist() == sorted(
        CountVectorizer(min_df=30).fit(texts).vocabulary_
    )
    assert len(model.left_out) == A.any(axis=1).sum() - kept.sum()
    dense = exact.normalized(A, "tfidf")[kept]
    dense /= dense.std(axis=1, ddof=1, keepdims=True)
    right = pytest.approx(expected(dense, dense, 4), abs=1e-4)
    with cells.no_warnings():
        assert model.column_vectors == right and vectors(model.transform(table)) == right


def test_top_rows_by_variance_and_columns_that_are_left_empty():
    kept = np.sort(np.argsort(-FIT.var(axis=1))[:4])
    fit = FIT.copy()
    fit[kept, 7] = 0
    model = bs.pca(fit, 3, top_rows=4)
    assert model.rows["row"].to_pylist() == kept.tolist()
    assert model.column_vectors == pytest.approx(expected(fit[kept], fit[kept]), abs=1e-4)
    assert len(bs.pca(fit, 3, top_rows=1000).rows) == 30


def test_keep_rows_by_name_stable_id_or_position(tmp_path):
    folder = cells.tenx(tmp_path / "fit", FIT)
    (tmp_path / "list").write_text("\ufeff" + "".join(f'"{name}" \r\n\n' for name in NAMES[3:9]))
    right = pytest.approx(expected(*[cells.lognorm(FIT)[3:9]] * 2), abs=1e-4)
    for listed in (NAMES[3:9], IDS[3:9], range(3, 9), tmp_path / "list"):
        assert bs.pca(folder, 3, normalize="lognorm", keep_rows=listed).column_vectors == right
    with pytest.warns(UserWarning, match="1 of the 7 rows in --keep-rows, such as 'other'"):
        bs.pca(folder, 3, keep_rows=["other", *NAMES[3:9]])
    with pytest.raises(bs.DataError, match=r"lists no row.*'other'.*'gene0'"):
        bs.pca(folder, keep_rows=["other"])


@pytest.mark.parametrize("kind", [None, "lognorm", "tfidf"])
@pytest.mark.parametrize("shape", [(20, 90), (200, 60)], ids=["wide", "tall"])
def test_empty_columns_can_be_observations(shape, kind, monkeypatch):
    monkeypatch.setattr(partitioning, "PANEL_RECORDS", 50)
    dense = exact.counts(*shape).toarray() * (np.arange(shape[1]) % 3 == 0)
    dense[:, 0] += 1
    filled = dense.any(axis=0)
    right = exact.normalized(dense, kind) if kind != "lognorm" else dense.copy()
    if kind == "lognorm":
        right[:, filled] = cells.lognorm(dense[:, filled])
    with cells.no_warnings():
        model = bs.pca(dense, 3, normalize=kind, keep_empty=True)
        again = model.transform(dense)
    assert model.column_vectors == pytest.approx(expected(right, right), abs=1e-4)
    assert vectors(again) == pytest.approx(model.column_vectors, abs=1e-5)
    assert model.info["format_version"] == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"clip": 10}, "Add --scale"),
        ({"scale": True, "clip": 0}, "above 0"),
        ({"top_rows": 0}, "whole number from 1"),
        ({"min_columns": 57}, f"the most is {(FIT > 0).sum(axis=1).max()}"),
        ({"keep_rows": []}, "at least one"),
        ({"keep_rows": np.ones(30, bool)}, "ids or names"),
        ({"keep_rows": "absent.txt"}, "no file absent.txt"),
        ({"top_rows": 1, "keep_rows": [FIT.var(axis=1).argmin()]}, "lists none of the rows"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        bs.pca(FIT, **options)


def test_nothing_says_which_text_columns_are_empty():
    with pytest.raises(bs.DataError, match="--keep-empty needs"):
        bs.pca([(0, "a", 1.0), (1, "b", 2.0)], 1, keep_empty=True)


def test_in_a_pipeline_and_as_a_job(cli, monkeypatch):
    monkeypatch.setattr(partitioning, "PANEL_RECORDS", 3000)
    monkeypatch.setattr(beam_passes, "has_one_worker", lambda _: False)  # so it is replayed
    dense = by_scanpy(A, 3)[1]
    right = pytest.approx(expected(dense, dense, 5), abs=1e-3)
    write_shards(sparse.coo_array(A), "in")

    def build(pipeline):
        entries = pipeline | bs.ReadMatrix("in")
        model = entries | bs.FitComponents(5, **RECIPE, keep_empty=True)
        return entries | bs.Project(model) | beam.Map(lambda row: (row.col, row.vector))

    assert np.array([vector for _, vector in sorted(collect(build))]) == right
    flags = "--normalize=lognorm", "--min-columns=3", "--top-rows=120", "--scale", "--clip=4"
    done = cli("pca", "in", "-o", "model", "--rank=5", *flags, "--no-plot", "--runner=FnApiRunner")
    assert "Kept 120 of the rows" in done.out and "warning" not in done.err
    assert "--top-rows 120 --scale --clip 4" in cli("info", "model").out
    assert "warning" not in cli("project", "in", "--model", "model", "-o", "new").err
    assert np.stack(pd.read_parquet("new/columns").sort_values("col")["vector"]) == right


def test_a_stored_model_of_format_2_opens():
    """The fixture is of `cells.FIT` as a 10x folder, and is never made anew."""
    model = bs.load_model(ROOT / "tests" / "fixtures" / "model-version-2")
    weights = 1 + np.log(57 / (1 + (FIT > 0).sum(axis=1, keepdims=True)))
    fit, new = (x * weights / np.linalg.norm(x * weights, axis=0) for x in (FIT, NEW))
    kept = np.sort(np.argsort(-fit.var(axis=1))[:12])
    mean, deviation = fit.mean(axis=1, keepdims=True), fit.std(axis=1, ddof=1, keepdims=True)
    fit, new = (np.clip((x - mean) / deviation, -2, 2)[kept] for x in (fit, new))
    assert model.info["format_version"] == 2
    assert model.column_vectors == pytest.approx(expected(fit, fit), abs=1e-4)
    found = model.transform(cells.annotated(NEW[::-1], IDS[::-1]))
    assert vectors(found) == pytest.approx(expected(fit, new), abs=1e-4)
