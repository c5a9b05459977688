"""The error that a sketch reports of itself, and shrinking."""

import numpy as np
import pytest

import beam_sketch as bs


def counts(rows, columns):
    rng = np.random.default_rng(0)
    topics = rng.gamma(0.3, size=(rows, 5)) @ rng.gamma(0.5, size=(5, columns))
    return rng.poisson(topics).astype(float)


def even_matrices():
    rng, shape = np.random.default_rng(0), (240, 300)
    return {
        "zeros and ones": (rng.random(shape) < 0.3) * 1.0,
        "ratings": rng.integers(1, 6, shape) * (rng.random(shape) < 0.2) * 1.0,
        "signs": rng.choice([-1.0, 1.0], shape),
        "blocks": np.kron(np.eye(6), np.ones((40, 50))),
    }


EVEN = even_matrices()


def true_error(dense, matrix):
    return np.linalg.norm(dense - matrix.toarray(), 2) / np.linalg.norm(dense, 2)


@pytest.mark.parametrize("shape", [(50, 2000), (400, 300)])
@pytest.mark.parametrize("method", ["bernstein", "l1", "balanced"])
def test_the_estimate_is_near_the_true_error(method, shape):
    dense = counts(*shape)
    sketch = bs.sketch(dense, "20%" if method != "l1" else 8000, method=method, seed=0)
    assert 0.85 < sketch.estimated_error / true_error(dense, sketch.to_scipy()) < 1.2


@pytest.mark.parametrize("name", EVEN)
def test_even_squarish_matrices_are_not_underestimated(name):
    sketch = bs.sketch(EVEN[name], "60%", method="balanced", seed=0)
    assert 0.93 < sketch.estimated_error / true_error(EVEN[name], sketch.to_scipy()) < 1.12


@pytest.mark.parametrize("share", ["1%", "5%", "15%"])
def test_a_sample_that_hides_the_norm_gives_no_number(share):
    assert bs.sketch(EVEN["signs"], share, method="balanced", seed=0).estimated_error is None


@pytest.mark.parametrize("options", [{"method": "top"}, {"method": "l2-trim"}, {"samples": 1}])
def test_there_is_no_estimate_where_it_means_nothing(options):
    assert bs.sketch(counts(80, 90), **{"samples": 500, **options}).estimated_error is None


def test_shrinking_runs_from_raw_entries_to_the_stored_sketch():
    dense = counts(80, 300)
    sketch = bs.sketch(dense, "10%", method="balanced", seed=0)
    stored, raw = sketch.to_scipy().toarray(), sketch.to_scipy(shrink=0).toarray()
    np.testing.assert_allclose(raw, dense * (stored != 0))
    np.testing.assert_allclose(sketch.to_scipy(shrink=0.5).toarray(), np.sqrt(raw * stored))
    assert np.array_equal(sketch.to_scipy(shrink=1).toarray(), stored)


def test_auto_is_near_the_best_shrinking():
    dense = counts(200, 600)
    sketch = bs.sketch(dense, "2%", method="balanced", seed=0)
    errors = [true_error(dense, sketch.to_scipy(shrink=gamma)) for gamma in np.linspace(0, 1, 21)]
    assert true_error(dense, sketch.to_scipy(shrink="auto")) < min(1.1 * min(errors), errors[-1])


def test_shrinking_is_refused_where_it_does_not_apply():
    with pytest.raises(bs.OptionError, match="--without-replacement"):
        bs.sketch(counts(9, 9), 9).to_scipy(shrink="auto")
    with pytest.raises(bs.OptionError, match="from 0"):
        bs.sketch(counts(9, 9), 9, replace=False).to_scipy(shrink=1.5)
