"""`pca` and `project`, and the folders that they write."""

import contextlib
import errno
import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import anndata
import duckdb
import numpy as np
import pandas as pd
import pytest
import scipy.io

import beam_sketch as bs
from beam_sketch.components import covariance
from beam_sketch.files import filesystem
from beam_sketch.passes.columns import partitioning
from tests.components import exact
from tests.support import ROOT, files_in, write_shards

A = exact.counts(150, 200)
FIXTURE = ROOT / "tests" / "fixtures" / "model-version-1"


@pytest.fixture
def fitted(cli):
    write_shards(A, "in")
    done = cli("pca", "in", "-o", "model", "--rank", 3, "--normalize", "tfidf", "--no-plot")
    assert done.status == 0, done.err
    return bs.load_model("model")


def test_duckdb_and_pandas_read_the_model_as_it_is(fitted, cli):
    expected = bs.pca(A, 3, normalize="tfidf")
    frame = pd.read_parquet("model/rows").sort_values("row")
    assert np.stack(frame["vector"]) == pytest.approx(expected.row_vectors, abs=1e-5)
    found = duckdb.sql("SELECT vector FROM 'model/columns/*.parquet' ORDER BY col").fetchall()
    assert np.array(found)[:, 0] == pytest.approx(expected.column_vectors, abs=1e-5)
    assert "3 principal components" in cli("info", "model").out
    assert json.loads(cli("info", "model", "--json").out)["normalize"] == "tfidf"


def test_project_gives_the_models_own_vectors_and_counts_unknown_rows(fitted, cli):
    Path("in/more.csv").write_text("row,col,value\n9999,0,4\n")
    done = cli("project", "in/*.parquet", "in/more.csv", "--model", "model", "-o", "new")
    assert done.status == 0 and f"1 of {A.nnz + 1:,} entries" in done.err
    frame = pd.read_parquet("new/columns").sort_values("col")
    assert np.stack(frame["vector"]) == pytest.approx(fitted.column_vectors, abs=1e-6)
    Path("other.csv").write_text("row,col,value\n9999,0,4\n")
    done = cli("project", "other.csv", "--model", "model", "-o", "none")
    assert done.status == 1 and "shares no row" in done.err and not Path("none").exists()


def test_as_a_beam_job_from_a_sketch_with_a_picture(fitted, cli, monkeypatch):
    monkeypatch.setattr(partitioning, "PANEL_RECORDS", 1000)
    assert cli("sketch", "in", "-o", "s", "--samples=30%", "--normalize=tfidf").status == 0
    flags = "--normalize=tfidf", "--sketch=s", "--runner=DirectRunner", "--temp_location=scratch"
    done = cli("pca", "in", "-o", "again", "--rank=3", *flags)
    assert done.status == 0 and "from the sketch" in done.out
    assert bs.load_model("again").column_vectors == pytest.approx(fitted.column_vectors, abs=1e-4)
    assert Path("again/components.png").read_bytes().startswith(b"\x89PNG")
    assert not os.listdir("scratch")


def test_names_reach_the_model_and_scanpy(cli):
    Path("tenx").mkdir()
    scipy.io.mmwrite("tenx/matrix.mtx", A)
    Path("tenx/barcodes.tsv").write_text("".join(f"cell{j}\n" for j in range(200)))
    Path("tenx/features.tsv").write_text("".join(f"E{i}\tgene{i}\tGE\n" for i in range(150)))
    assert cli("pca", "tenx", "-o", "model", "--rank=3", "--no-plot").status == 0
    model = bs.load_model("model")
    assert model.rows["name"][7].as_py() == "gene7" and model.columns["name"][9].as_py() == "cell9"
    assert cli("sketch", "tenx", "-o", "s", "--samples=500").status == 0
    for words in (("model", "a.h5ad"), ("s", "b.h5ad", "--model", "model")):
        assert cli("export", *words).status == 0
        data = anndata.read_h5ad(words[1])
        assert (data.obsm["X_pca"] == model.column_vectors).all()
        assert (data.varm["PCs"] == model.row_vectors).all()
        assert data.obs_names[9] == "cell9"


def test_a_stored_model_of_format_1_opens():
    """The fixture is of `exact.counts(12, 20)`, and is never made anew."""
    model, counts = bs.load_model(FIXTURE), exact.counts(12, 20)
    _, singular, vectors, _ = exact.components(exact.normalized(counts, "tfidf"), 2)
    assert model.singular_values == pytest.approx(singular)
    assert abs(model.column_vectors) == pytest.approx(abs(vectors), abs=1e-6)
    again = np.array(model.transform(counts)["vector"].to_pylist())
    assert again == pytest.approx(model.column_vectors, abs=1e-6)


def test_damage_is_refused_by_name(tmp_path):
    for name, data in files_in(FIXTURE).items():
        copy = shutil.copytree(FIXTURE, tmp_path / name.replace("/", "-"))
        (copy / name).write_bytes(data[:99] + bytes([data[99] ^ 1]) + data[100:])
        with pytest.raises(bs.DataError, match=f"{Path(name).name} is damaged"):
            bs.load_model(copy)


def test_a_model_is_whole_after_a_kill_at_any_move(tmp_path, monkeypatch):
    old, new = bs.pca(A, 2), bs.pca(A, 3)
    real, ranks = filesystem.move, []

    def move(source, target):
        """Writing a staged file ends in a move too."""
        if ".beam-sketch-staging" not in target and not next(moves, False):
            raise SystemExit
        real(source, target)

    for allowed in range(4):
        old.save(folder := tmp_path / str(allowed))
        moves = iter([True] * allowed)
        with monkeypatch.context() as patch, contextlib.suppress(SystemExit):
            patch.setattr(filesystem, "move", move)
            new.save(folder, overwrite=True)
        ranks.append(bs.load_model(folder).column_vectors.shape)
    assert ranks == [(200, 2)] * 3 + [(200, 3)]


def test_a_model_is_replaced_only_when_asked(fitted, cli):
    before = files_in("model")
    done = cli("pca", "in", "-o", "model")
    assert done.status == 1 and "--overwrite" in done.err and files_in("model") == before
    assert cli("pca", "in", "-o", "model", "--rank=2", "--overwrite", "--no-plot").status == 0
    assert np.stack(pd.read_parquet("model/columns")["vector"]).shape == (200, 2)


@pytest.mark.parametrize("fault", ["full disk", "Ctrl-C"])
def test_a_failure_leaves_the_old_model_and_no_scratch(fault, fitted, cli, monkeypatch):
    def fail(*_):
        raise OSError(errno.ENOSPC, "No space left") if fault == "full disk" else KeyboardInterrupt

    before = files_in("model")
    victim = (filesystem, "create") if fault == "full disk" else (covariance.Iterating, "absorb")
    monkeypatch.setattr(*victim, fail)
    done = cli("pca", "in", "-o", "model", "--overwrite", "--temp_location", "scratch")
    assert done.status == (1 if fault == "full disk" else 130)
    assert fault != "full disk" or "--temp_location" in done.err
    assert files_in("model") == before and not os.listdir("scratch")


def test_a_plain_kill_leaves_no_scratch(tmp_path):
    program = (
        "import os, signal\n"
        "from beam_sketch.cli.main import run\n"
        "from beam_sketch.components.covariance import Iterating\n"
        f"Iterating.absorb = lambda *_: os.kill(os.getpid(), {int(signal.SIGTERM)})\n"
        "run()"
    )
    (scratch := tmp_path / "scratch").mkdir()
    words = [sys.executable, "-c", program, "pca", write_shards(A, tmp_path / "in"), "-o", "m"]
    done = subprocess.run(words, cwd=tmp_path, env={**os.environ, "TMPDIR": str(scratch)})
    assert done.returncode == 130 and not os.listdir(scratch) and not (tmp_path / "m").exists()
