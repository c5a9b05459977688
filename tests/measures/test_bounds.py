import numpy as np
import pytest
from scipy import sparse

import beam_sketch as bs
from beam_sketch.measures.bounds import least_budget
from tests.measures import dense
from tests.support import random_matrix

WIDE = random_matrix(20, 60, density=0.6).toarray()
# In the tall one the column term decides, and the identity comes nearest to its bound.
MATRICES = {"wide": WIDE, "tall": WIDE.T, "identity": np.eye(40)}


@pytest.mark.parametrize("method", ["bernstein", "balanced", "row-l1", "l1", "l2"])
@pytest.mark.parametrize("A", [WIDE, WIDE.T])
def test_the_bound_solves_tropps_inequality(A, method):
    sketch = bs.sketch(A, 500, method=method, delta=0.05, replace=True, seed=0)
    result = bs.evaluate(A, sketch)
    assert result["delta"] == 0.05
    assert result["error_bound"] == pytest.approx(dense.bernstein_bound(A, method, 500, 0.05), 1e-4)


@pytest.mark.parametrize("name", MATRICES)
@pytest.mark.parametrize("samples, delta", [(30, 0.1), (3000, 0.5)])
def test_the_bound_fails_less_often_than_delta(name, samples, delta):
    A = MATRICES[name]
    sketches = [bs.sketch(A, samples, delta=delta, seed=seed) for seed in range(100)]
    errors = np.array([dense.error(A, sketch.to_scipy().toarray()) for sketch in sketches])
    bound = bs.evaluate(A, sketches[0])["error_bound"]
    assert (errors > bound).mean() < delta
    assert bound < 8 * np.median(errors)


def test_there_is_no_bound_where_the_draws_are_unknown_or_dependent():
    for options in ({"replace": False}, {"row_norms": np.ones(20)}):
        assert bs.evaluate(WIDE, bs.sketch(WIDE, 100, seed=0, **options))["error_bound"] is None
    A = sparse.coo_array(WIDE)
    twice = sparse.coo_array((np.tile(A.data, 2), (np.tile(A.row, 2), np.tile(A.col, 2))))
    with pytest.warns(UserWarning, match="identical"):
        seeded = bs.sketch(twice, 100, seed=0)
    assert bs.evaluate(twice, seeded)["error_bound"] is None
    assert bs.evaluate(twice, bs.sketch(twice, 100))["error_bound"] == pytest.approx(
        dense.bernstein_bound(2 * WIDE, "bernstein", 100, 0.1), 1e-4
    )


@pytest.mark.parametrize("name", MATRICES)
def test_the_guaranteed_budget_is_the_least_whose_bound_meets_the_error(name):
    A = MATRICES[name]
    samples = bs.stats(A, error=0.2, delta=0.01)["guaranteed_samples"]
    assert dense.bernstein_bound(A, "bernstein", samples, 0.01) <= 0.2
    assert dense.bernstein_bound(A, "bernstein", 0.97 * samples, 0.01) > 0.2


@pytest.mark.parametrize("name", MATRICES)
def test_sketching_at_the_expected_budget_meets_the_error(name):
    A = MATRICES[name]
    stats = bs.stats(A, error=0.2)
    sketches = [bs.sketch(A, stats["expected_samples"], seed=seed) for seed in range(15)]
    errors = [dense.error(A, sketch.to_scipy().toarray()) for sketch in sketches]
    assert 0.1 < np.median(errors) <= 0.2
    assert stats["measured_error"] == pytest.approx(errors[0], rel=0.005)
    assert stats["expected_samples"] < stats["guaranteed_samples"]


def test_a_budget_beyond_any_sketch_is_not_tried():
    stats = bs.stats(WIDE, error=1e-9)
    assert stats["expected_samples"] > 1e18
    assert stats["measured_error"] is None


@pytest.mark.parametrize("power", [-0.5, 0, 0.5])
@pytest.mark.parametrize("least", [0.01, 3.3, 1e6, 1e25])
def test_the_budget_search_takes_few_passes(power, least):
    asked = []

    def needed(samples):
        asked.append(samples)
        return least * (samples / least) ** power

    assert least <= least_budget(needed, 1000) <= np.ceil(least * 1.03)
    assert len(asked) <= 4
