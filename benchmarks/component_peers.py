"""Other ways from a file to principal components. Each saves only the observations' vectors.

python -m benchmarks.component_peers NAME INPUT RANK NORMALIZE OUTPUT
"""

import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

_CHUNK_CELLS = 20_000


def _observations(path: str, dtype: str) -> Any:
    """Text ids are numbered by Arrow, which is the quickest common way."""
    import pyarrow as pa
    import pyarrow.parquet as pq
    from scipy import sparse

    row, col, value = (column.combine_chunks() for column in pq.read_table(path).columns)
    if not pa.types.is_integer(row.type):
        row, col = row.dictionary_encode().indices, col.dictionary_encode().indices
    values = value.to_numpy().astype(dtype, copy=False)
    return sparse.csr_array((values, (col.to_numpy(), row.to_numpy())))


def scikit_learn(dtype: str, path: str, rank: int, normalize: str, **solver: Any) -> Any:
    from sklearn.decomposition import PCA

    observations = _observations(path, dtype)
    if normalize == "tfidf":
        from sklearn.feature_extraction.text import TfidfTransformer

        observations = TfidfTransformer().fit_transform(observations)
    return PCA(rank, random_state=0, **solver).fit_transform(observations)


def scanpy(path: str, rank: int, normalize: str, *, lazily: bool) -> Any:
    """With Dask it too reads the file in chunks, on every core."""
    import anndata
    import h5py
    import scanpy as sc

    with h5py.File(path) as file:
        if lazily:
            counts = anndata.experimental.read_elem_lazy(file["X"], (_CHUNK_CELLS, -1))
        else:
            counts = anndata.io.read_elem(file["X"])
        data = anndata.AnnData(counts)
        if normalize == "lognorm":
            sc.pp.normalize_total(data, target_sum=1e4)
            sc.pp.log1p(data)
        sc.pp.pca(data, rank, svd_solver="covariance_eigh")
        return np.asarray(data.obsm["X_pca"])


# Only these two of scikit-learn's solvers centre a sparse matrix. ARPACK squares its `tol`.
PEERS: dict[str, Callable[[str, int, str], Any]] = {
    "arpack": partial(scikit_learn, "float64", svd_solver="arpack"),
    "arpack-float32": partial(scikit_learn, "float32", svd_solver="arpack", tol=0.03),
    "covariance_eigh": partial(scikit_learn, "float64", svd_solver="covariance_eigh"),
    "covariance_eigh-float32": partial(scikit_learn, "float32", svd_solver="covariance_eigh"),
    "scanpy": partial(scanpy, lazily=False),
    "scanpy-dask": partial(scanpy, lazily=True),
}

if __name__ == "__main__":
    name, path, rank, normalize, output = sys.argv[1:]
    np.save(output, PEERS[name](path, int(rank), normalize))
