"""What an export replaces, and the copy of a user's AnnData file."""

import errno
import json
import os
import resource
import signal
import subprocess
import sys
from pathlib import Path

import anndata
import h5py
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import beam_sketch as bs
from beam_sketch.api.exports import h5ad
from beam_sketch.components import model as model_module
from beam_sketch.files import filesystem
from beam_sketch.store.manifest import with_checksum
from tests.support import ROOT, files_in

pytestmark = pytest.mark.filterwarnings("ignore:.*(names are not unique|columns are empty)")
EMPTY_CELLS, EMPTY_GENES = [0, 17, 59], [3, 11]
TABLE = "row,col,value\n0,0,1\n1,1,2\n0,1,3\n"


def cells(seed=0):
    """Three groups of cells, whose names are in no order."""
    random = np.random.default_rng(seed)
    group = np.arange(60) % 3
    counts = random.poisson(1 + 20 * (np.arange(12) // 4 == group[:, None])).astype(np.float32)
    counts[EMPTY_CELLS], counts[:, EMPTY_GENES] = 0, 0
    obs = pd.DataFrame({"group": pd.Categorical(group)}, [f"c{n}" for n in random.permutation(60)])
    var = pd.DataFrame({"length": np.arange(12)}, [f"g{n}" for n in range(12, 0, -1)])
    more = {"layers": {"twice": 2 * counts}, "uns": {"note": "mine"}}
    return anndata.AnnData(sparse.csr_matrix(counts), obs, var, **more)


@pytest.fixture
def fitted(cli):
    (data := cells()).write_h5ad("cells.h5ad")
    bs.pca("cells.h5ad", 2, output="model")
    return data


def check_copy(path, original, fitted):
    """Against NumPy's PCA of the fitted cells that are not empty."""
    copy, counts = anndata.read_h5ad(path), fitted.X.toarray().astype(float)
    assert copy.obs.equals(original.obs) and copy.var.equals(original.var)
    assert (copy.X != original.X).nnz == 0 and copy.uns["note"] == "mine" and "twice" in copy.layers
    counts = counts[counts.any(axis=1)]
    _, singular, loadings = np.linalg.svd(counts - counts.mean(axis=0))
    order = fitted.var_names.get_indexer(original.var_names) if fitted is not original else ...
    loadings = loadings[:2].T[order]
    loadings *= np.sign((loadings * copy.varm["PCs"]).sum(axis=0))
    assert copy.varm["PCs"] == pytest.approx(loadings, abs=1e-3)
    vectors = (original.X.toarray() - counts.mean(axis=0)[order]) @ loadings
    assert copy.obsm["X_pca"] == pytest.approx(vectors, abs=0.05)
    assert copy.uns["pca"]["variance"] == pytest.approx(singular[:2] ** 2 / (len(counts) - 1), 1e-4)
    return copy


def test_a_copy_is_whole_and_scanpy_finds_its_neighbours(fitted, cli, monkeypatch):
    import scanpy

    monkeypatch.setattr(model_module, "_PART_NUMBERS", 20)
    monkeypatch.setattr(h5ad, "_BAND_NUMBERS", 14)
    model = bs.load_model("model")
    shuffled = model.columns.take(np.random.default_rng(0).permutation(len(model.columns)))
    model.columns = shuffled
    model.save("in-parts")
    before = Path("cells.h5ad").read_bytes()
    done = cli("export", "in-parts", "copy.h5ad", "--copy-of", "cells.h5ad")
    assert (done.status, done.err) == (0, "") and Path("cells.h5ad").read_bytes() == before
    copy = check_copy("copy.h5ad", fitted, fitted)
    scanpy.pp.neighbors(copy, n_neighbors=4, method="gauss", transformer="sklearn")
    cell, neighbour = copy.obsp["distances"].nonzero()
    is_full = ~np.isin(cell, EMPTY_CELLS)
    assert is_full.sum() >= 3 * 57 and (cell % 3 == neighbour % 3)[is_full].all()


def test_the_input_stays_and_with_overwrite_it_gains_the_vectors(fitted, cli):
    os.chmod("cells.h5ad", 0o600)
    before = files_in(".")
    done = cli("export", "model", "cells.h5ad")
    assert done.status == 1 and "--copy-of cells.h5ad" in done.err and files_in(".") == before
    for _ in range(2):
        assert cli("export", "model", "cells.h5ad", "--overwrite").status == 0
        check_copy("cells.h5ad", fitted, fitted)
        assert cli("export", "model", "cells.h5ad").status == 1
    assert os.stat("cells.h5ad").st_mode & 0o777 == 0o600


def test_an_h5ad_is_replaced_only_if_an_export_wrote_all_of_it(fitted, cli):
    sketch, copy = bs.sketch(fitted.X.T, 50), {"copy_of": "cells.h5ad"}
    Path("a.h5ad").touch()
    for source, options in [
        (sketch, {}),
        ("model", {}),
        (sketch, {"model": "model"}),
        ("model", copy),
    ]:
        bs.export(source, "a.h5ad", **options)
    bs.export("model", "a.h5ad", **copy)
    with pytest.raises(FileExistsError, match="--overwrite"):
        bs.export("model", "a.h5ad")  # it would lose the counts

    with h5py.File("a.h5ad", "r+") as root:
        root["uns/clusters"] = [1, 2]
    bs.export(sketch, "saved.h5ad")
    anndata.read_h5ad("saved.h5ad").write_h5ad("saved.h5ad")
    cells(seed=1)[:30].copy().write_h5ad("other.H5AD")
    Path("text.h5ad").write_text("mine")
    for name in ("a.h5ad", "saved.h5ad", "other.H5AD", "text.h5ad"):
        before = Path(name).read_bytes()
        with pytest.raises(FileExistsError, match="--overwrite"):
            bs.export("model", name, **copy)
        assert Path(name).read_bytes() == before
        bs.export("model", name, overwrite=True)
        assert anndata.read_h5ad(name).X is None


def as_released(folder):
    path = Path(folder, "_sketch.json")
    manifest = json.loads(path.read_text())
    for key in ("other_names", "options", "sizes"):
        manifest["input"].pop(key, None)
    path.write_text(json.dumps(with_checksum(manifest)))


@pytest.mark.parametrize("is_released", [False, True])
def test_no_path_or_link_leads_an_export_onto_the_input(is_released, cli, tmp_path):
    for folder in ("raw", "work"):
        os.mkdir(folder)
    Path("raw/real.csv").write_text(TABLE)
    link = "m.csv" if is_released else "work/m.csv"
    os.symlink(tmp_path / "raw/real.csv", link)
    os.symlink("raw/real.csv", "soft.csv")
    os.symlink("raw", "folder")
    cli("sketch", link, "-o", "out", "--samples=2")
    if is_released:
        as_released("out")
    before = files_in(".")
    for name in (
        link,
        f"raw/../{link}",
        "folder/real.csv",
        "soft.csv",
        f"file://{tmp_path}/{link}",
    ):
        done = cli("export", "out", name)
        assert done.status == 1 and "is the input" in done.err
    assert files_in(".") == before
    assert "Replaced the" in cli("export", "out", "raw/real.csv", "--overwrite").out
    Path("other.csv").write_text(TABLE + "5,5,5\n")
    assert "Replaced the" in cli("export", "out", "other.csv").out


def write_input(path, rows=30):
    """Laid out as much like an export as other programs do."""
    matrix = sparse.csr_array(np.random.default_rng(0).integers(1, 9, (rows, 4)).astype(float))
    table = pd.DataFrame(dict(zip(("row", "col", "value"), sparse.find(matrix), strict=True)))
    banner = f"%%MatrixMarket matrix coordinate real general\n{rows} 4 {matrix.nnz}\n"
    lines = (table + np.array([1, 1, 0])).to_csv(sep=" ", header=False, index=False)
    writers = {
        ".csv": lambda: table.to_csv(path, index=False),
        ".mtx": lambda: Path(path).write_text(banner + lines),
        ".parquet": lambda: table.to_parquet(path),
        ".npz": lambda: sparse.save_npz(path, matrix),
        ".h5ad": lambda: anndata.AnnData(sparse.csr_matrix(matrix.T)).write_h5ad(path),
    }
    writers[Path(path).suffix]()


@pytest.mark.parametrize("suffix", [".csv", ".mtx", ".parquet", ".npz", ".h5ad"])
def test_an_export_with_the_inputs_name_is_rerun_and_a_renamed_or_grown_input_stays(suffix, cli):
    os.mkdir("data"), os.mkdir("results")
    data, result, renamed = f"data/x{suffix}", f"results/x{suffix}", f"y{suffix}"
    write_input(data)
    for samples in (10, 20, 1000):
        cli("sketch", data, "-o", "out", "--samples", samples, "--method=top", "--overwrite")
        assert [cli("export", "out", result).status for _ in range(2)] == [0, 0]
    os.remove(result)

    cli("sketch", data, "-o", "out", "--samples=10", "--overwrite")
    os.rename(data, renamed)
    write_input(data, rows=31)
    assert all("is the input" in cli("export", "out", path).err for path in (renamed, data))
    os.replace(renamed, data)
    as_released("out")
    assert "is the input" in cli("export", "out", data).err
    assert [cli("export", "out", result).status for _ in range(2)] == [0, 0]


@pytest.mark.parametrize("is_released", [False, True])
def test_an_export_that_became_an_input_stays(is_released, cli):
    bs.export(bs.sketch(np.arange(1.0, 21).reshape(4, 5), 10, method="top"), "b.parquet")
    cli("sketch", "b.parquet", "-o", "out", "--samples=3")
    if is_released:
        as_released("out")
    assert "is the input" in cli("export", "out", "b.parquet").err


def test_a_copy_with_the_inputs_name_is_rerun(fitted, cli):
    os.mkdir("results")
    for options in ({}, {}, {"copy_of": "cells.h5ad"}, {"copy_of": "cells.h5ad"}):
        bs.export("model", "results/cells.h5ad", **options)
    check_copy("results/cells.h5ad", fitted, fitted)


def test_nor_onto_one_of_many_files_or_a_file_of_labels_or_a_part(cli):
    for number in range(25):
        os.makedirs(f"in/{number:02d}")
        Path(f"in/{number:02d}/{number}.csv").write_text(f"row,col,value\n0,{number},1\n")
    cli("sketch", "in", "-o", "out", "--samples=5")
    assert "is the input" in cli("export", "out", "in/24/24.csv").err
    for _ in range(2):
        assert cli("export", "out", "in/b.csv").status == 0
    part = next(Path("out").glob("part-*"))
    assert "pass for a part" in cli("export", "out", part, "--overwrite").err

    Path("m.mtx").write_text("%%MatrixMarket matrix coordinate real general\n2 3 1\n1 1 1\n")
    Path("genes.csv").write_text("a\nb\n")
    cli("sketch", "m.mtx", "-o", "named", "--samples=1")
    sketch = bs.load("named")
    assert sketch.row_names.tolist() == ["a", "b"]
    with pytest.raises(FileExistsError, match="is the input"):
        bs.export(sketch, "genes.csv")


def test_the_output_of_project(fitted, cli):
    (new := cells(seed=1)[:, ::-1].copy()).write_h5ad("new.h5ad")
    assert cli("project", "new.h5ad", "--model", "model", "-o", "vectors").status == 0
    assert cli("export", "vectors", "new.h5ad").status == 1
    bs.export("vectors", "copy.h5ad", copy_of="new.h5ad", model="model")
    copy = check_copy("copy.h5ad", new, fitted)
    bs.export("vectors", "again.h5ad", copy_of="copy.h5ad")
    again = anndata.read_h5ad("again.h5ad")
    assert again.obsm["X_pca"] == pytest.approx(copy.obsm["X_pca"]) and "PCs" not in again.varm
    bs.export("vectors", "alone.h5ad")
    alone = anndata.read_h5ad("alone.h5ad")
    assert len(alone) == 57 and (alone.obsm["X_pca"] == copy[alone.obs_names].obsm["X_pca"]).all()
    bs.pca("cells.h5ad", 3, output="other")
    assert "another model" in cli("export", "vectors", "b.h5ad", "--model", "other").err


def test_other_cells_are_matched_by_name_or_refused(fitted):
    model = bs.load_model("model")
    by_name = dict(zip(model.columns["name"].to_pylist(), model.column_vectors, strict=True))
    some = fitted[40:0:-2].copy()
    some.obs_names = ["stranger", *some.obs_names[1:]]
    some.write_h5ad("some.h5ad")
    with pytest.warns(UserWarning) as said:
        bs.export(model, "a.h5ad", copy_of="some.h5ad")
    assert "1 of the 20 cells" in str(said[0].message) and "38 vectors" in str(said[1].message)
    vectors = anndata.read_h5ad("a.h5ad").obsm["X_pca"]
    assert (
        np.isnan(vectors[0]).all()
        and (vectors[1:] == [*map(by_name.get, some.obs_names[1:])]).all()
    )

    for names, problem in [
        (["x", "y"], "none of its cells"),
        ([fitted.obs_names[1]] * 2, "repeat"),
    ]:
        (two := fitted[:2].copy()).obs_names = names
        two.write_h5ad("two.h5ad")
        with pytest.raises(bs.DataError, match=problem):
            bs.export(model, "b.h5ad", copy_of="two.h5ad")
    with pytest.raises(bs.DataError, match="--transpose"):
        bs.export(bs.pca("cells.h5ad", 2, transpose=True), "b.h5ad", copy_of="cells.h5ad")
    assert not [name for name in os.listdir() if name.startswith((".", "b."))]


def test_repeated_names_and_a_model_without_names_go_by_position(cli):
    data = cells()
    data.obs_names, data.var_names = ["cell"] * 60, ["gene"] * 12
    data.write_h5ad("cells.h5ad")
    for model in (bs.pca("cells.h5ad", 2), bs.pca(data.X.T, 2)):
        bs.export(model, "copy.h5ad", copy_of="cells.h5ad")
        check_copy("copy.h5ad", data, data)
    with pytest.raises(bs.DataError, match="it has 60 cells"):
        bs.export(bs.pca(data.X[:50].T, 2), "copy.h5ad", copy_of="cells.h5ad")


def test_what_a_killed_export_left_goes_with_the_next_but_not_a_live_ones_file(cli):
    program = (
        "import os; from beam_sketch.files.filesystem import replacing\n"
        f"with replacing({os.path.abspath('a.csv')!r}): os.kill(os.getpid(), 9)"
    )
    assert subprocess.run([sys.executable, "-c", program], cwd=ROOT).returncode == -9
    assert len(os.listdir()) == 1
    with filesystem.replacing("live.csv"):
        bs.export(bs.sketch([[1.0]], 1), "b.csv")
    assert sorted(os.listdir()) == ["b.csv", "live.csv"]


@pytest.mark.parametrize("name", ["a.npz", "a.mtx", "a.csv", "a.parquet", "a.h5ad", "copy.h5ad"])
def test_a_full_disk_names_the_file_and_leaves_the_old_one(name, fitted):
    is_copy = name == "copy.h5ad"
    source = "model" if is_copy else bs.sketch(fitted.X.T, 300, seed=0)
    options = {"copy_of": "cells.h5ad"} if is_copy else {}
    bs.export(source, name, **options)
    before, limits = files_in("."), resource.getrlimit(resource.RLIMIT_FSIZE)
    assert signal.getsignal(signal.SIGXFSZ) is signal.SIG_IGN
    for share in (0.1, 0.6, 0.95):
        resource.setrlimit(resource.RLIMIT_FSIZE, (int(share * len(before[name])), limits[1]))
        try:
            with pytest.raises(OSError) as raised:
                bs.export(source, name, **options)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        assert (raised.value.errno, raised.value.filename) == (errno.EFBIG, name)
        assert files_in(".") == before
