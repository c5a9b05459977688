import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from beam_sketch.sketching.methods import row_distribution
from tests import reference

norms = st.lists(st.floats(1e-6, 1e6), min_size=1, max_size=40).map(np.array)
budgets = st.integers(1, 10**9)
deltas = st.floats(1e-9, 0.99)
columns = st.integers(1, 10**9)


@given(norms, budgets, deltas, columns)
def test_rho_is_the_papers_and_sums_to_one(z, s, delta, n):
    rho = row_distribution(z, s, delta, n)
    assert abs(rho.sum() - 1) < 1e-12
    np.testing.assert_allclose(rho, reference.rho(z, s, delta, n), rtol=1e-9)


@given(norms, budgets, deltas, columns)
def test_rho_equalises_the_row_objective(z, s, delta, n):
    alpha, beta = reference.alpha_beta(len(z), n, s, delta)
    rho = row_distribution(z, s, delta, n)
    objective = alpha * z / np.sqrt(rho) + beta * z / rho
    np.testing.assert_allclose(objective, objective[0], rtol=1e-9)


@given(st.lists(st.floats(1, 10), min_size=2, max_size=20))
def test_rho_moves_from_l1_to_row_l1_as_the_budget_grows(pattern):
    z = np.tile(pattern, 2000)
    np.testing.assert_allclose(row_distribution(z, 1, 0.1, 10**6), z / z.sum(), rtol=0.04)
    np.testing.assert_allclose(
        row_distribution(z, 10**15, 0.1, 10**6), z**2 / (z**2).sum(), rtol=1e-3
    )
