"""The paper's formulas, written plainly on dense arrays. Nothing here imports beam_sketch."""

import numpy as np
from scipy import optimize, stats

# A right sampler falls below this once in a thousand seeds; a wrong one must fall below REJECTED.
ACCEPTED = 1e-3
REJECTED = 1e-6


def alpha_beta(m, n, s, delta):
    log_term = np.log((m + n) / delta)
    return np.sqrt(log_term / s), log_term / (3 * s)


def rho(z, s, delta, n):
    alpha, beta = alpha_beta(len(z), n, s, delta)

    def at(zeta):
        return (
            alpha * z / (2 * zeta) + np.sqrt((alpha * z / (2 * zeta)) ** 2 + beta * z / zeta)
        ) ** 2

    return at(np.exp(optimize.brentq(lambda x: at(np.exp(x)).sum() - 1, -60, 60, xtol=1e-14)))


def probabilities(dense, method, s, delta=0.1, trim=0.1):
    size = np.abs(dense)
    r, c = size.sum(1, keepdims=True), size.sum(0, keepdims=True)
    if method == "bernstein":
        weights = size / r * rho(r[:, 0], s, delta, min(dense.shape[1], (size > 0).sum()))[:, None]
    else:
        weights = {
            "l1": size,
            "row-l1": size * r,
            "l2": size**2,
            "l2-trim": size**2 * (size**2 > trim * np.mean(size[size > 0] ** 2)),
            "balanced": size * (1 / size.sum() + r / (r**2).sum() + c / (c**2).sum()),
        }[method]
    return weights / weights.sum()


def fit(observed, expected):
    """The p-value of Pearson's test, with the rare outcomes pooled."""
    observed, expected = np.ravel(observed), np.ravel(expected)
    if observed[expected == 0].any():
        return 0.0
    common = expected >= 5
    pooled = [np.append(x[common], x[~common].sum()) for x in (observed, expected)]
    return stats.chisquare(*(x[pooled[1] > 0] for x in pooled)).pvalue


def multinomial_fit(outcomes, s, p):
    """How well vectors of counts follow the joint law Multinomial(s, p)."""
    grid = np.indices([s + 1] * len(p)).reshape(len(p), -1).T
    possible = grid[grid.sum(1) == s]
    observed = [(np.asarray(outcomes) == counts).all(1).sum() for counts in possible]
    assert sum(observed) == len(outcomes), "some counts do not add up to the budget"
    law = stats.multinomial.pmf(possible, s, p)
    return fit(observed, len(outcomes) * law / law.sum())


def priority_subsets(weights, s, draws=400_000):
    """The chance of each subset, as a bit mask, under plain priority sampling."""
    priority = weights / np.random.default_rng(1).random((draws, len(weights)))
    masks = (1 << np.argsort(-priority, axis=1)[:, :s]).sum(1)
    return np.bincount(masks, minlength=1 << len(weights)) / draws


def mean_fit(estimates, truth):
    """The p-value that estimates of a vector are unbiased: the worst z-score, by Bonferroni."""
    estimates, truth = np.asarray(estimates), np.asarray(truth)
    error = estimates.std(0, ddof=1) / np.sqrt(len(estimates)) + 1e-6 * np.abs(truth)
    z = np.abs(estimates.mean(0) - truth) / error
    return min(1.0, 2 * stats.norm.sf(z.max()) * len(truth))
