"""What must not change a result, for the families, the structures, the local sill and the head."""

from functools import cache

import numpy as np
import pytest
import reference as ref
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import close, same

import torchstack as ts

COORDS, Y, X = ref.field(40)
TARGETS, NEW_X, OUTCOMES = COORDS[:6] + 0.03, X[:6], ref.outcomes(Y)
FIXED = ts.grid(decay=[3, 9], nu=0.5, noise_ratio=0.2, sill=0.7)

few = settings(max_examples=4)  # the first is the identity
solvers, origins = st.sampled_from(ref.SOLVERS), st.floats(-1e3, 1e3)
units = st.floats(-6, 6).map(lambda power: 10**power)


def quantile(stack, X=NEW_X, **options):
    return stack.predict(TARGETS, X, **options).icdf(0.9)


@cache
def quantile_in(unit, name):
    return quantile(ts.fit(COORDS, X=X, **OUTCOMES[name] | {"y": OUTCOMES[name]["y"] * unit}))


@pytest.mark.parametrize("name", ["student", "lognormal", "boxcox", "hurdle", "censored", "censored boxcox"])
@few
@given(unit=units)
def test_predictions_follow_the_unit_of_y(name, unit):
    close(quantile_in(unit, name) / unit, quantile_in(1, name), 1e-5)


@pytest.mark.parametrize("name", OUTCOMES)
@few
@given(order=st.permutations(range(40)))
def test_no_family_depends_on_the_order_of_the_rows(name, order):
    shuffled = {key: x[order] if np.ndim(x) else x for key, x in OUTCOMES[name].items()}
    first = ts.fit(COORDS, X=X, candidates=FIXED, **OUTCOMES[name])
    second = ts.fit(COORDS[order], X=X[order], candidates=FIXED, **shuffled)
    same(*(fit.predict(TARGETS, NEW_X, **ref.unit_size(fit)) for fit in (second, first)), 1e-6)
    same(second.held_out, first.held_out[order], 1e-6)


@few
@given(solvers, units)
def test_counts_do_not_depend_on_the_unit_of_exposure(solver, unit):
    first, second = (ts.fit(COORDS, X=X, solver=solver, **OUTCOMES["poisson"] | {"exposure": x}) for x in (1, unit))
    same(second.predict(TARGETS, NEW_X, exposure=2 * unit), first.predict(TARGETS, NEW_X, exposure=2), 1e-6)


@few
@given(solvers, st.integers(1, 50))
def test_failures_mirror_successes(solver, trials):
    y = np.random.default_rng(trials).binomial(trials, 1 / (1 + np.exp(1 - Y)))
    first, second = (ts.fit(COORDS, x, X, family="binomial", trials=trials, solver=solver) for x in (y, trials - y))
    close(1 - second.predict(TARGETS, NEW_X, target="response").icdf(0.1), quantile(first, target="response"), 1e-5)


@few
@given(solvers, units, origins)
def test_the_unit_and_origin_of_time_change_nothing(solver, unit, origin):
    def predict(unit, origin):
        stack = ts.fit(COORDS[np.arange(40) % 10], Y, X, time=(np.arange(40) // 10 + origin) * unit, solver=solver)
        return quantile(stack, time=(1.5 + origin) * unit)

    close(predict(unit, origin), predict(1, 0), 1e-5)


@few
@given(solvers, st.permutations(range(3)), st.tuples(units, units, units))
def test_several_outcomes_may_come_in_any_order_and_units(solver, order, unit):
    table = np.c_[Y, Y[::-1], Y + np.sin(9 * COORDS[:, 0])]
    first, second = (ts.fit(COORDS, y, X, solver=solver) for y in (table, table[:, order] * unit))
    close(quantile(second).numpy() / unit, quantile(first)[:, order], 1e-5)
    close(second.correlation, first.correlation[order][:, order], 1e-5)


@few
@given(solvers, units, origins)
def test_a_varying_coefficient_follows_its_covariates_unit_and_ignores_its_origin(solver, unit, origin):
    first, second = (ts.fit(COORDS, Y, x, varying=[0], solver=solver) for x in (X, (X + origin) * unit))
    close(quantile(second, (NEW_X + origin) * unit), quantile(first), 1e-5)
    close(second.coefficients_at(TARGETS)[:, 1].icdf(0.9) * unit, first.coefficients_at(TARGETS)[:, 1].icdf(0.9), 1e-5)


@few
@given(st.floats(0, 7), origins)
def test_the_local_sill_turns_and_moves_with_the_map(angle, origin):
    turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    options = {"y": Y * np.exp(3 * COORDS[:, 0]), "candidates": ref.small_grid(), "local_sill": True}
    first, second = ts.fit(COORDS, **options), ts.fit(COORDS @ turn + origin, **options)
    assert ref.has_local_sill(first)
    same(second.predict(TARGETS @ turn + origin), first.predict(TARGETS), 1e-6)


@few
@given(solvers, st.lists(st.integers(0, 399), min_size=1, max_size=9))
def test_no_cell_of_a_map_depends_on_the_others(solver, some):
    cells = np.indices((20, 20)).reshape(2, -1).T / 19
    stack = ts.fit(COORDS, Y * np.exp(3 * COORDS[:, 0]), solver=solver)
    same(stack.predict(cells[some]), stack.predict(cells)[some])


@few
@given(st.permutations(range(40)), units)
def test_the_heads_loss_ignores_the_order_of_a_minibatch_and_the_scale_of_its_features(order, unit):
    head, features = ts.nn.StackHead(ref.small_grid()), torch.tensor(np.c_[X, X**2])
    close(head.loss(COORDS[order], Y[order], features[order] * unit), head.loss(COORDS, Y, features), 1e-7)


def test_the_subset_that_large_data_is_proposed_from_ignores_the_order_of_the_rows():
    rng = np.random.default_rng(0)
    coords, order = rng.random((3500, 2)), rng.permutation(3500)
    y = np.sin(9 * coords).sum(1) + rng.normal(size=3500)
    first, second = (ts.propose(coords[rows], y[rows]).state_dict() for rows in (slice(None), order))
    for name, value in first.items():
        ref.close(second[name], value, 1e-6)


@pytest.mark.parametrize("has_season", [False, True])
def test_a_default_fit_to_a_strongly_stretched_field_turns_with_the_map(has_season):
    rng, turn = np.random.default_rng(2), np.array([[0.8, 0.6], [-0.6, 0.8]])
    coords, days = rng.random((230, 2)), rng.integers(1100, size=230)
    y = np.sin(25 * coords[:, 0] + 9 * coords[:, 1]) + has_season * coords[:, 0] * np.cos(days / 58.13) * 2
    y, dates = y + 0.3 * rng.normal(size=230), np.datetime64("2020-01-01") + days
    time, later = (dates[:200], dates[200:]) if has_season else (None, None)
    first, second = (ts.fit(x[:200], y[:200], time=time).predict(x[200:], time=later) for x in (coords, coords @ turn))
    same(first, second, 1e-4)
