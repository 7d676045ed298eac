"""Further readings give the posterior of all the rows, under the same members."""

import pickle
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import reference as ref
import torch
from reference import close, same

import torchstack as ts

COORDS, Y, X = ref.field(90)
NEW, _, NEW_X = ref.field(30, seed=1)
OLD, MORE = slice(80), slice(80, None)
RNG = np.random.default_rng(0)
F = (Y - Y.mean()) / Y.std()
CASES = ref.outcomes(Y) | {
    "gaussian": {"y": Y},
    "several": {"y": np.c_[Y, np.sin(Y)]},
    "gaps": {
        "y": np.exp(np.c_[F, np.where(np.arange(90) > 50, np.nan, np.sin(F))]),
        "family": "lognormal",
        "gaps": True,
    },
    "time": {"y": Y, "time": np.arange(90) % 5},
    "auto": {"y": np.exp(F) * RNG.gamma(1, size=90), "family": "auto"},
    "extra zeros": {"y": RNG.poisson(20 * np.exp(F / 2)) * (RNG.random(90) < 0.6), "family": "poisson"},
    "catches": {"y": np.exp(F) * (RNG.random(90) < 0.6), "family": "hurdle", "exposure": RNG.uniform(1, 4, 90)},
}


def part(options, rows):
    return {name: x[rows] if isinstance(x, np.ndarray) else x for name, x in options.items()}


def fit_then_update(options, **others):
    stack = ts.fit(COORDS[OLD], X=X[OLD], **part(options, OLD), **others)
    more = {name: x for name, x in part(options, MORE).items() if name not in ("family", "gaps")}
    return stack, stack.update(COORDS[MORE], X=X[MORE], **more)


@pytest.mark.parametrize("solver", [ts.Exact(), ts.Vecchia(neighbors=89)], ids=repr)
@pytest.mark.parametrize("case", ["gaussian", "several", "lognormal", "logit", "poisson", "binomial", "student"])
def test_one_candidate_gives_the_fit_to_all_the_rows(case, solver):
    is_count = case in ("poisson", "binomial")
    options = {"candidates": ts.grid(decay=4, nu=1.5, noise_ratio=0.2, sill=1 if is_count else None), "solver": solver}
    later, whole = fit_then_update(CASES[case], **options)[1], ts.fit(COORDS, X=X, **CASES[case], **options)
    tolerance = 0.02 if is_count or case == "student" else 1e-8  # that of their iteration
    same(*(x.predict(NEW, NEW_X, target="response") for x in (later, whole)), tolerance)
    same(later.coefficients, whole.coefficients, tolerance)
    close(later.log_marginal_likelihood, whole.log_marginal_likelihood, tolerance)


@pytest.mark.filterwarnings("ignore:.*(wild|held-out)")
@pytest.mark.parametrize("case", CASES)
def test_a_default_fit_keeps_its_weights_learns_the_readings_and_survives_a_file(case):
    stack, later = fit_then_update(CASES[case])
    times = {"time": CASES[case]["time"][MORE]} if case == "time" else {}
    before, after = (x.predict(COORDS[MORE], X[MORE], target="signal", **times) for x in (stack, later))
    assert later.weights.equal(stack.weights) and (after.stddev / before.stddev).mean() < 1
    close(later.held_out[:3].mean, stack.held_out[:3].mean, 0.1)
    loaded = pickle.loads(pickle.dumps(later))
    same(loaded.predict(COORDS[MORE], X[MORE], target="signal", **times), after)
    assert "90 sites" in str(loaded) and loaded.sample(3, seed=0).outcome.isfinite().all()


@pytest.mark.parametrize("solver", [ts.Exact(), ts.Vecchia()], ids=repr)
def test_the_map_changes_only_near_the_readings(solver):
    rng = np.random.default_rng(0)
    coords, cells = rng.random((610, 2)), rng.random((300, 2))
    coords[600:] = 0.05 + 0.1 * coords[600:]
    y = np.sin(14 * coords[:, 0]) * np.cos(11 * coords[:, 1]) + 0.2 * rng.normal(size=610) + (np.arange(610) >= 600)
    stack = ts.fit(coords[:600], y[:600], solver=solver)
    first, second = stack.predict(cells), stack.update(coords[600:], y[600:]).predict(cells)
    shift, distance = ref.array((second.mean - first.mean).abs() / first.stddev), np.linalg.norm(cells - 0.1, axis=1)
    assert shift[distance > 0.5].max() < 0.03 and shift[distance < 0.1].mean() > 1


@pytest.mark.host
def test_the_exact_factors_are_extended_and_new_rows_are_held_out_as_they_were_predicted():
    stack = ts.fit(COORDS[OLD], Y[OLD], X[OLD], candidates=ref.small_grid())
    predicted = stack.predict(COORDS[MORE], X[MORE])
    with mock.patch("torch.linalg.cholesky_ex", wraps=torch.linalg.cholesky_ex) as spy:
        later = stack.update(COORDS[80:85], Y[80:85], X[80:85]).update(COORDS[85:], Y[85:], X[85:])
        found = later.predict(NEW, NEW_X)
    assert max(call.args[0].shape[-1] for call in spy.call_args_list) == 5
    same(later.held_out[80:85], predicted[:5])
    same(found, pickle.loads(pickle.dumps(later)).predict(NEW, NEW_X))


def test_a_revisited_site_counts_as_in_a_fit():
    options = {"candidates": ts.grid(decay=4, nu=1.5, noise_ratio=0.2)}
    later = ts.fit(COORDS, Y, **options).update(COORDS[:3], Y[3:6])
    same(later.predict(NEW), ts.fit(np.r_[COORDS, COORDS[:3]], np.r_[Y, Y[3:6]], **options).predict(NEW))


def test_gradients_reach_the_new_readings():
    stack = ts.fit(COORDS[OLD], Y[OLD], candidates=ref.small_grid())
    inputs = [torch.tensor(x[-3:], requires_grad=True) for x in (COORDS, Y)]
    assert torch.autograd.gradcheck(lambda coords, y: stack.update(coords, y).predict(NEW[:2]).stddev, inputs)


@pytest.mark.parametrize(
    ("options", "more", "message"),
    [
        (CASES["lognormal"], {"y": [1, -1]}, r"negative values \(row 1"),
        (CASES["logit"], {"y": [0.5, 1]}, r"on a bound.*\(row 1"),
        (CASES["poisson"], {"y": [1, 2]}, "the fit had exposure="),
        ({"y": Y}, {"y": [1, -9999]}, "-9999.*row 1"),
        ({"y": Y}, {"y": [1, 2], "censored": [True, False]}, "no censored values"),
        (
            {"y": Y, "X": pd.DataFrame({"crew": np.arange(90) % 3}), "terms": [ts.Random("crew")]},
            {"y": [1, 2], "X": pd.DataFrame({"crew": [0, 7]})},
            r"new level \(row 1",
        ),
    ],
)
def test_readings_that_the_members_cannot_take_are_refused(options, more, message):
    with pytest.raises(ValueError, match=message):
        ts.fit(COORDS, **options).update(NEW[:2], **more)
