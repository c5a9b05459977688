"""The synthetic ratings matrix of the paper's section 6."""

import numpy as np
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
