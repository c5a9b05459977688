"""Principal components and normalisations by other people's code."""

import numpy as np
from scipy import sparse
from sklearn.feature_extraction.text import TfidfTransformer
from sklearn.neighbors import NearestNeighbors


def normalized(A, kind):
    """Dense. Every column must have an entry."""
    observations = sparse.csr_matrix(A.T, dtype=float)
    if kind == "tfidf":
        observations = TfidfTransformer().fit_transform(observations)
    elif kind is not None:
        import anndata
        import scanpy

        data = anndata.AnnData(observations.toarray())
        if kind == "lognorm":
            scanpy.pp.normalize_total(data, target_sum=1e4)
        scanpy.pp.log1p(data)
        return data.X.T
    return observations.toarray().T


def components(dense, rank, center=True):
    """U, the singular values, the columns' vectors, and the centred matrix."""
    centred = dense - dense.mean(axis=1, keepdims=True) * center
    u, singular, _ = np.linalg.svd(centred, full_matrices=False)
    return u[:, :rank], singular[:rank], centred.T @ u[:, :rank], centred


def shared_neighbours(found, exact, count=15):
    """The share of the found neighbours that are as near as the exact ones: ties count."""
    theirs = NearestNeighbors(n_neighbors=count).fit(exact).kneighbors()[0][:, -1]
    ours = NearestNeighbors(n_neighbors=count).fit(found).kneighbors()[1]
    distances = np.linalg.norm(exact[ours] - exact[:, None], axis=2)
    return (distances <= theirs[:, None] * (1 + 1e-6)).mean()


def counts(rows=60, columns=300, seed=0):
    """Of five topics. No row or column is empty."""
    rng = np.random.default_rng(seed)
    dense = rng.poisson(rng.gamma(0.3, size=(rows, 5)) @ rng.gamma(0.5, size=(5, columns)))
    dense[np.arange(max(rows, columns)) % rows, np.arange(max(rows, columns)) % columns] += 1
    return sparse.coo_array(dense.astype(float))
