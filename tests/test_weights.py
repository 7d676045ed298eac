from functools import partial

import numpy as np
import pytest
import reference as ref
import torch
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as hnp
from reference import close
from scipy import optimize, special

import torchstack as ts


def errors(kind, n, G):
    rng = np.random.default_rng(0)
    base = rng.normal(size=(n, G))
    return {
        "independent": base,
        "near-identical": base[:, np.arange(G) % 3] + 1e-7 * base,
        "repeated": base[:, np.arange(G) % 3],
        "smooth": base[:, :1] + 0.01 * base.cumsum(1),
        "unlike scales": base * 10 ** rng.uniform(-2, 2, G),
    }[kind]


@pytest.mark.parametrize("kind", ["independent", "near-identical", "repeated", "smooth", "unlike scales"])
@pytest.mark.parametrize(("n", "G"), [(200, 1), (200, 10), (800, 300), (20, 64)])
def test_both_gaps_are_met_when_recomputed_independently(kind, n, G):
    E = errors(kind, n, G)
    table = torch.tensor(E, device=ref.DEVICE)
    densities, means = ts.stack_densities(-5000 - table**2), ts.stack_means(table + 1, np.ones(n))
    for result in (densities, means):
        assert result.gap <= 1e-8 and (result.weights >= 0).all()
        close(result.weights.sum(), 1, 1e-12)
    w, P = ref.array(densities.weights), special.softmax(-(E**2), 1)
    assert (P / (P @ w)[:, None]).mean(0).max() - 1 <= 1e-8
    close(densities.objective, special.logsumexp(-5000 - E**2, 1, b=w).mean(), 1e-13)
    w = ref.array(means.weights)
    error, gradient = np.mean((E @ w) ** 2), 2 * E.T @ (E @ w) / n
    assert (w @ gradient - gradient.min()) <= 1e-8 * error or error < 1e-14  # a perfect fit has no relative gap
    close(means.objective, error)


def test_stacked_means_equal_scipys_constrained_least_squares():
    E = errors("smooth", 100, 8) + 0.3 * errors("independent", 100, 8)[::-1]
    solution = optimize.nnls(np.vstack([E, np.ones(8)]), np.r_[np.zeros(100), 1])[0]
    close(ts.stack_means(E, np.zeros((100, 1))).weights, solution / solution.sum())


def test_the_worked_example():
    close(ts.stack_densities(np.log([[0.9, 0.1]] * 3 + [[0.1, 0.9]])).weights, [0.8125, 0.1875], 1e-12)


def test_minus_infinity_is_a_density_of_zero():
    close(ts.stack_densities([[0, -np.inf, -np.inf]] * 3 + [[-np.inf, -9, -np.inf]]).weights, [0.75, 0.25, 0])
    with pytest.raises(ValueError, match="-inf for every model in row 1"):
        ts.stack_densities([[0, 0], [-np.inf, -np.inf]])


def test_a_batch_is_solved_table_by_table():
    tables = errors("independent", 120, 4).reshape(2, 3, 20, 4)
    for solve in (ts.stack_densities, partial(ts.stack_means, y=np.zeros(20))):
        result = solve(tables)
        assert result.gap.shape == result.steps.shape == result.objective.shape == (2, 3)
        close(result.weights[1, 2], solve(tables[1, 2]).weights)


def test_a_torch_optimiser_can_be_used_and_a_missed_gap_warns():
    table = np.log([[0.9, 0.1]] * 3 + [[0.1, 0.9]])
    with torch.no_grad():
        result = ts.stack_densities(table, optimizer=partial(torch.optim.SGD, lr=3), max_steps=500)
    close(result.weights, [0.8125, 0.1875], 1e-6)
    for options in ({"optimizer": torch.optim.Adam}, {}):
        with pytest.warns(UserWarning, match="gap"):
            assert ts.stack_densities(table, max_steps=2, **options).steps == 2


def test_implicit_gradients_match_finite_differences():
    E = errors("independent", 12, 4) * [1, 1, 1, 30]
    table, y = torch.tensor(E, requires_grad=True), torch.zeros(12, dtype=torch.float64, requires_grad=True)
    assert ts.stack_densities(-(table**2)).weights[3] == 0  # one weight is at its bound
    for field in ("weights", "objective"):
        assert torch.autograd.gradcheck(lambda t, f=field: getattr(ts.stack_densities(-(t**2)), f), [table])
        assert torch.autograd.gradcheck(lambda t, y, f=field: getattr(ts.stack_means(t, y), f), [table, y])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ts.stack_densities([[0, np.nan]]), "NaN.*row 0"),
        (lambda: ts.stack_densities([0, 1]), r"\[..., n, G\]"),
        (lambda: ts.stack_means([[0, np.inf], [0, 1]], [0, 0]), "infinite.*row 0"),
        (lambda: ts.stack_means([[0, 1], [0, 1]], [0, 0, 0]), r"\[3\].*\[2, 2\]"),
    ],
)
def test_bad_tables_are_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@given(hnp.arrays(float, hnp.array_shapes(min_dims=2, max_dims=2, max_side=9), elements=st.floats(-50, 50, width=32)))
def test_weights_are_on_the_simplex_and_beat_every_single_model(table):
    densities, means = ts.stack_densities(table), ts.stack_means(table, np.zeros(len(table)))
    for result in (densities, means):
        assert (result.weights >= 0).all() and abs(result.weights.sum() - 1) < 1e-12
    assert densities.objective >= table.mean(0).max() - 1e-8
    assert means.objective <= (table**2).mean(0).min() * (1 + 1e-8) + 1e-12
