"""Generated matrices: the ratings of the paper's section 6, and counts with planted groups."""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse


def synthetic_ratings(items: int = 100, users: int = 10_000, seed: int = 0) -> sparse.csr_array:
    """Items × users: dot products of Gaussian latent vectors, plus noise.

    Item i keeps each entry with probability 1 - i/items. The paper gives neither the latent
    dimension nor the noise; 20 and a deviation of 1 give its stable rank of 13.
    """
    rng = np.random.default_rng(seed)
    ratings = rng.standard_normal((items, 20)) @ rng.standard_normal((20, users))
    ratings += rng.standard_normal((items, users))
    rated = rng.random((items, users)) < 1 - np.arange(items)[:, None] / items
    return sparse.csr_array(ratings * rated)


def planted_counts(
    genes: int = 2000, cells: int = 10_000, groups: int = 5, seed: int = 0
) -> tuple[sparse.csc_array, NDArray[np.int64]]:
    """Genes × cells of Poisson counts, and each cell's group.

    Genes differ widely in their rates, and cells in their depth. Each group has a tenth of the
    genes at eight times their rate.
    """
    rng = np.random.default_rng(seed)
    rates = rng.lognormal(-3, 1.5, genes) * np.where(rng.random((groups, genes)) < 0.1, 8, 1)
    group, depth = rng.integers(groups, size=cells), rng.lognormal(0, 0.15, cells)
    batches = np.array_split(np.arange(cells), -(-cells // 1000))
    drawn = [sparse.csr_array(rng.poisson(rates[group[at]] * depth[at, None])) for at in batches]
    return sparse.csc_array(sparse.vstack(drawn).T), group
