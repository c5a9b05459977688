"""Small labelled matrices of genes × cells, in the forms that people have them."""

import warnings
from pathlib import Path

import anndata
import numpy as np
import pandas as pd
import scipy.io
from scipy import sparse

from tests.components import exact

ALL = exact.counts(30, 70).toarray()
FIT, NEW = ALL[:, :56], ALL[:, 56:]
NAMES = np.array([f"gene{i}" for i in range(30)], object)
IDS = np.array([f"ENSG{i:05}" for i in range(30)], object)
SHUFFLED = np.random.default_rng(0).permutation(30)


def lognorm(counts):
    return np.log1p(counts / counts.sum(axis=0) * 1e4)


def expected(fit=FIT, new=NEW, rank=3):
    """The vectors of new columns by NumPy's SVD, with each largest loading positive."""
    u = exact.components(fit, rank)[0]
    u = u * np.sign(u[abs(u).argmax(axis=0), range(rank)])
    return (new - fit.mean(axis=1, keepdims=True)).T @ u


def vectors(table):
    return np.array(table["vector"].to_pylist())


def tenx(folder, counts, names=NAMES, ids=IDS, types=None):
    Path(folder).mkdir()
    scipy.io.mmwrite(f"{folder}/matrix.mtx", sparse.coo_array(counts))
    cells = (f"cell{j}\n" for j in range(counts.shape[1]))
    Path(folder, "barcodes.tsv").write_text("".join(cells))
    lines = zip(ids, names, types or ["Gene Expression"] * len(ids), strict=True)
    Path(folder, "features.tsv").write_text("".join("\t".join(line) + "\n" for line in lines))
    return folder


def annotated(counts, names=NAMES, layers=None, **var):
    index = pd.CategoricalIndex(names) if None in list(names) else names
    data = anndata.AnnData(sparse.csr_matrix(counts.T), var=pd.DataFrame(var, index))
    data.layers = {name: values.T for name, values in (layers or {}).items()}
    return data


def h5ad(path, *arguments, **keywords):
    annotated(*arguments, **keywords).write_h5ad(path)
    return path


def long_table(counts, rows=None, names=("item", "user", "plays")):
    """A frame with a line for each entry."""
    row, col = counts.nonzero()
    cells = row if rows is None else rows[row], col, counts[row, col]
    return pd.DataFrame(dict(zip(names, cells, strict=True)))


def no_warnings():
    return warnings.catch_warnings(action="error", category=UserWarning)
