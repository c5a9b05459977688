"""The sampler's distribution, against formulas that share none of its code."""

import itertools

import numpy as np
import pytest
from scipy import stats

import beam_sketch as bs
from beam_sketch.core.blocks import Block
from beam_sketch.core.hashing import mix
from beam_sketch.core.norms import Norms
from beam_sketch.sketching import plan
from beam_sketch.sketching.algorithm import sketch_sources
from beam_sketch.sketching.draws import Draws, distinct_below, poisson_counts
from beam_sketch.sketching.options import SketchOptions
from beam_sketch.sketching.weights import Weights
from tests import reference
from tests.reference import ACCEPTED, REJECTED
from tests.support import random_matrix

TINY = np.array([[3.0, 0.0, -1.0], [0.5, 2.0, 0.0]])
SIX = np.array([[3.0, 1.5, -1.0], [0.5, 2.0, 0.7]])
WEIGHTED = ["bernstein", "row-l1", "l1", "l2", "l2-trim", "balanced"]


def draw(dense, samples, seed, column="value", norms=None, **options):
    """One column of a sketch, for each non-zero entry of `dense`."""
    row, col = np.nonzero(dense)
    checked = SketchOptions.checked(samples, seed=seed, has_row_norms=norms is not None, **options)
    given = None if norms is None else plan.plan_one_pass(checked, norms)
    result = np.zeros(dense.shape)
    for part in sketch_sources([Block(row, col, dense[row, col])], checked, given):
        result[part.row, part.col] = getattr(part, column)
    return result[row, col]


def joint_fit(method):
    outcomes = [draw(TINY, 3, seed, "count", method=method, replace=True) for seed in range(1500)]
    p = reference.probabilities(TINY, method, 3)[np.nonzero(TINY)]
    return reference.multinomial_fit(outcomes, 3, p)


def large_fit(method, seed=1):
    dense, s = random_matrix(60, 1500).toarray(), 200_000
    counts = draw(dense, s, seed, "count", method=method, replace=True)
    assert counts.sum() == s
    expected = s * reference.probabilities(dense, method, s)[np.nonzero(dense)]
    rows = np.nonzero(dense)[0]
    by_row = reference.fit(np.bincount(rows, counts), np.bincount(rows, expected))
    return min(reference.fit(counts, expected), by_row)


def subsets_fit(method):
    kept = [draw(SIX, 3, seed, method=method, replace=False) != 0 for seed in range(1500)]
    observed = np.bincount(np.array(kept) @ (1 << np.arange(6)), minlength=64)
    weights = reference.probabilities(SIX, method, 3).ravel()
    if method == "balanced":  # rounded to two steps a doubling, after scaling by ‖A‖₁
        weights = 2 ** (np.round(2 * np.log2(weights * 3 * np.abs(SIX).sum())) / 2)
    return reference.fit(observed, len(kept) * reference.priority_subsets(weights, 3))


def unbiased_fit(seeds=1500, **options):
    return reference.mean_fit([draw(SIX, 4, seed, **options) for seed in range(seeds)], SIX.ravel())


@pytest.fixture
def skewed_weights(monkeypatch):
    """Weighs the first row 40% too heavily."""
    factors = Weights.factors

    def skewed(self, block, *more):
        return factors(self, block, *more) * np.where(block.row, 1, 1.4)

    monkeypatch.setattr(Weights, "factors", skewed)
    monkeypatch.setattr("beam_sketch.sketching.finish._check_conservation", lambda *_: None)


@pytest.mark.parametrize("method", WEIGHTED)
def test_counts_on_a_tiny_matrix_are_jointly_multinomial(method):
    assert joint_fit(method) > ACCEPTED


@pytest.mark.parametrize("method", WEIGHTED)
def test_counts_on_a_large_matrix_fit(method):
    assert large_fit(method) > ACCEPTED


@pytest.fixture
def fixed_entropy(monkeypatch):
    generator, seeds = np.random.SFC64, itertools.count(5)
    monkeypatch.setattr(np.random, "SFC64", lambda: generator(next(seeds)))
    monkeypatch.setattr("secrets.randbits", lambda _: next(seeds))


def test_fresh_draws_fit(fixed_entropy):
    assert large_fit("bernstein", seed=None) > ACCEPTED


@pytest.mark.parametrize("salt", [None, 1])
@pytest.mark.parametrize("limit", [0.4, 2.5])
def test_chances_that_are_tiny_are_exact(salt, limit, fixed_entropy):
    size, chance, draws = 1 << 20, limit / 2**16, Draws(salt)
    hashes = (mix(np.arange(run * size, (run + 1) * size)) for run in range(40))
    u = np.concatenate([draws.below(np.full(size, chance), some)[1] for some in hashes])
    u = u[u <= chance]
    assert stats.binomtest(len(u), 40 * size, chance).pvalue > ACCEPTED
    assert stats.kstest(u / chance, "uniform").pvalue > ACCEPTED


def test_counts_are_jointly_multinomial_across_shards(monkeypatch):
    monkeypatch.setattr(plan, "SHARD_SAMPLES", 1)
    assert joint_fit("bernstein") > ACCEPTED


@pytest.mark.parametrize("method", WEIGHTED)
def test_subsets_without_replacement_follow_priority_sampling(method):
    assert subsets_fit(method) > ACCEPTED


@pytest.mark.parametrize("replace", [True, False])
@pytest.mark.parametrize("method", [name for name in WEIGHTED if name != "l2-trim"])
def test_the_mean_sketch_is_the_matrix(method, replace):
    assert unbiased_fit(method=method, replace=replace) > ACCEPTED


@pytest.mark.parametrize("replace", [True, False])
@pytest.mark.parametrize(("rows", "values"), [([0, 1], [1.0, 4.0]), ([1, 9], [2.0, 1.0])])
def test_wrong_or_missing_norms_leave_the_sketch_unbiased(rows, values, replace):
    norms = Norms(np.array(rows), np.array(values))
    assert unbiased_fit(6000, norms=norms, replace=replace) > ACCEPTED


@pytest.mark.parametrize("check", [joint_fit, large_fit, subsets_fit])
def test_the_checks_reject_skewed_weights(check, skewed_weights):
    assert check("bernstein") < REJECTED


@pytest.mark.parametrize("replace", [True, False])
def test_the_mean_check_rejects_skewed_chances(replace, monkeypatch):
    """Skewed weights alone leave B unbiased, so this skews the chances behind the weights' back."""
    fair, favour = Draws.below, np.array([4, 4, 4, 1, 1, 1])

    def skewed(self, limits, hashes, scale):
        index, u = fair(self, limits * favour, hashes, scale)
        return index, u / favour[index]

    monkeypatch.setattr(Draws, "below", skewed)
    assert unbiased_fit(replace=replace) < REJECTED


def test_the_trimmed_sketch_is_unbiased_for_the_trimmed_matrix():
    estimates = np.array([draw(SIX, 4, seed, method="l2-trim", trim=0.3) for seed in range(1500)])
    large = SIX.ravel() ** 2 > 0.3 * np.mean(SIX**2)
    assert not estimates[:, ~large].any()
    assert reference.mean_fit(estimates[:, large], SIX.ravel()[large]) > ACCEPTED


def test_top_keeps_the_largest_and_breaks_ties_evenly():
    dense = np.array([[9.0, -2.0, 2.0, 1.0], [2.0, -2.0, -7.0, 2.0]])
    kept = np.array([draw(dense, 4, seed, method="top") for seed in range(1000)])
    assert (kept[:, [0, 6, 3]] == [9, -7, 0]).all()
    pairs = np.unique(kept[:, [1, 2, 4, 5, 7]] != 0, axis=0, return_counts=True)[1]
    assert len(pairs) == 10
    assert stats.chisquare(pairs).pvalue > ACCEPTED


def stream_fit(weights, p):
    outcomes = np.zeros((1500, 5), int)
    for seed, counts in enumerate(outcomes):
        blocks = [(np.arange(5)[part], weights[part]) for part in ([0], [], [1, 2, 3], [4])]
        for items, drawn in bs.sample_stream(blocks, 3, seed=seed):
            counts[items] += drawn
    assert not outcomes[:, 2].any()
    return reference.multinomial_fit(np.delete(outcomes, 2, 1), 3, p)


def test_the_stack_sampler_has_the_reservoirs_law():
    p = reference.probabilities(TINY, "bernstein", 3)[np.nonzero(TINY)]
    assert stream_fit(np.insert(p, 2, 0), p) > ACCEPTED
    assert stream_fit(np.insert(p, 2, 0) * [1.4, 1.4, 1, 1, 1], p) < REJECTED


def test_the_stack_sampler_fits_on_a_long_stream():
    weights = np.random.default_rng(0).lognormal(size=30_000)
    blocks = ((items, weights[items]) for items in np.array_split(np.arange(30_000), 7))
    counts = np.zeros(30_000)
    for items, drawn in bs.sample_stream(blocks, 400_000, seed=2):
        counts[items] += drawn
    assert counts.sum() == 400_000
    expected = 400_000 * weights / weights.sum()
    assert reference.fit(counts, expected) > ACCEPTED
    assert reference.fit(counts.reshape(30, -1).sum(1), expected.reshape(30, -1).sum(1)) > ACCEPTED


def test_the_stack_sampler_takes_blocks_and_refuses_bad_weights():
    block = Block(np.array([4, 5]), np.array([6, 7]), np.array([1.0, -2.0]))
    ((items, counts),) = bs.sample_stream([(block, [0, 3])], 9, seed=0)
    assert (items.row.tolist(), items.value.tolist(), counts.tolist()) == ([5], [-2.0], [9])
    assert list(bs.sample_stream([], 9)) == []
    with pytest.raises(bs.DataError, match=r"block 0, item 1: the weight is -2\.0"):
        list(bs.sample_stream([(block, block.value)], 9))


def test_poisson_counts_are_scipys_quantiles():
    rng = np.random.default_rng(0)
    mean, u = 10 ** rng.uniform(-4, 6, 5000), rng.random(5000)
    assert np.array_equal(poisson_counts(mean, u), stats.poisson.isf(u, mean))


def test_dropped_draws_are_a_uniform_subset():
    masks = [(1 << distinct_below(6, 4, salt)).sum() for salt in range(3000)]
    counts = np.unique(masks, return_counts=True)[1]
    assert len(counts) == 15
    assert stats.chisquare(counts).pvalue > ACCEPTED


@pytest.mark.parametrize("shift", [0, 20, 53])
def test_hashes_of_a_regular_grid_look_independent(shift):
    row, col = np.indices((500, 500)).reshape(2, -1)
    block = Block(row << shift, col << shift, 2.0 ** (col % 3))
    u, other_seed = (
        Draws(salt).below(np.full(len(block), np.inf), block.hashes())[1].reshape(500, 500)
        for salt in (1, 2)
    )
    assert len(np.unique(u)) == u.size
    for first, second in ((u[::2], u[1::2]), (u[:, ::2], u[:, 1::2]), (u, other_seed)):
        cells = np.histogram2d(first.ravel(), second.ravel(), 30, [[0, 1], [0, 1]])[0]
        assert stats.chisquare(cells.ravel()).pvalue > ACCEPTED
