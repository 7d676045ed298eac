"""Every family with every solver and structure, and the manual's table of what works with what."""

import inspect
import warnings
from itertools import product
from operator import attrgetter
from pathlib import Path

import gpytorch.kernels as gk
import numpy as np
import pytest
import reference as ref
import torch
from example_terms import Curve
from reference import close, same
from scipy import stats

import torchstack as ts
from torchstack.api import read_job
from torchstack.distributions import levels
from torchstack.families import FAMILIES
from torchstack.inputs import Request
from torchstack.stacking import find_candidates, pose

PLACES, Y, X = ref.field(36)
COORDS, TIME = PLACES[np.arange(36) % 18], np.arange(36) // 18 / 5
OUTCOMES = {"gaussian": {"family": "gaussian", "y": Y}} | ref.outcomes(Y)
FREE, FIXED = (ts.grid(decay=[3, 9], nu=0.5, noise_ratio=0.2, sill=sill) for sill in (None, 0.7))
NEED_A_SILL = "hurdle", "poisson", "binomial", "negbin", "gamma", "categorical", "ordinal"
IN_THE_TABLE = OUTCOMES | ref.classes(Y)


def twice(options):
    return options | {"y": np.c_[options["y"], options["y"][::-1]]}


def fit(options, **more):
    candidates = FIXED if options["family"] in NEED_A_SILL else FREE
    return ts.fit(**{"coords": COORDS, "X": X, "candidates": candidates} | options | more)


def blamed(name):
    return "censored" if "censored" in name else name


@pytest.mark.slow
@pytest.mark.parametrize("name", OUTCOMES)
@pytest.mark.parametrize("solver", ref.SOLVERS, ids=["exact", "vecchia"])
def test_each_combination_predicts_samples_and_is_saved_or_is_refused_by_name(name, solver, tmp_path):
    for time, several, varying in product((None, TIME), (False, True), (None, [0])):
        options = (twice(OUTCOMES[name]) if several else OUTCOMES[name]) | {"time": time, "varying": varying}
        if several and name not in ("gaussian", "lognormal", "boxcox", "logit"):
            with pytest.raises(ValueError, match=f"2 columns, but .*{blamed(name)}.* takes one outcome"):
                fit(options, solver=solver)
            continue
        stack, new = fit(options, solver=solver), {"coords": PLACES[20:22], "X": X[20:22]}
        new |= {"time": None if time is None else 0.1} | ref.unit_size(stack)
        stack.save(tmp_path / "stack")
        loaded, prediction = ts.load(tmp_path / "stack"), stack.predict(**new)
        assert prediction.batch_shape == ((2, 2) if several else (2,))
        same(loaded.predict(**new), prediction, 1e-12)
        draws = loaded.sample(400, seed=0, **new).outcome
        close(draws, stack.sample(400, seed=0, **new).outcome, 1e-10)
        assert stats.kstest(levels(prediction.expand(draws.shape), draws).flatten(1)[:, -1], "uniform").pvalue > 1e-5


def close_fits(first, second, tolerance=1e-8):
    same(first.held_out, second.held_out, tolerance)


# Each row of the manual's table is a function that checks a value, against a fit that is reached in another way.


def with_time(options):
    close_fits(fit(options, time=TIME), fit(options, coords=np.c_[COORDS, TIME]))


def with_varying(options):
    """The same kernel as GPyTorch composes it, over a further coordinate."""
    slope = gk.LinearKernel(active_dims=[2]).double().requires_grad_(False)
    slope.variance = torch.tensor(1.0, dtype=torch.float64)
    models = []
    for model in FIXED if options["family"] in NEED_A_SILL else FREE:
        field = ts.Matern(0.5, decay=model.kernel.decay, active_dims=[0, 1])
        models.append(ts.ConjugateGP(field + field * slope, model.noise_ratio, sill=model.sill))
    close_fits(fit(options, varying=[0]), fit(options, coords=np.c_[COORDS, stats.zscore(X)], candidates=models), 1e-6)


def with_terms(options):
    """A term with no variance to speak of changes nothing, and one with some does."""
    plain, faint, clear = (fit(options, terms=x) for x in ([], [Curve(0, variance=1e-12)], [Curve(0, variance=1)]))
    close_fits(faint, plain, 1e-4)
    assert (clear.held_out.mean - plain.held_out.mean).abs().max() > 0.01 * np.std(options["y"]).clip(max=1)


def with_trend(options):
    """Where the covariate's slope is plain to see, shrinking it or letting it bend changes little."""
    linear = fit(options).coefficients[1]
    for trend in ("shrunk", "flexible"):
        assert 0 < ((fit(options, trend=trend).coefficients.mean[1] - linear.mean) / linear.stddev).abs().max() < 2


def several_outcomes(options):
    """Copies of one outcome pool to the same weights."""
    if options["family"] == "composition":  # its parts are the outcomes
        return close(fit(options).held_out.mean.sum(1), 1)
    same(fit(options | {"y": np.c_[options["y"], options["y"]]}).held_out[:, 1], fit(options).held_out, 1e-6)


def local_sill(options):
    """It moves the spread of a candidate's signal, and not its mean."""
    east, y = COORDS[:, 0] > np.median(COORDS[:, 0]), options["y"].T
    middle = np.median(y[y > 0])
    calm = np.where(east | (y == 0), y, middle + 0.02 * (y - middle)).T
    if options["family"] == "composition":
        calm /= calm.sum(1, keepdims=True)
    options = options | ({} if options["family"] in ("poisson", "binomial", "negbin") else {"y": calm})
    one = (FREE if options["family"] == "composition" else FIXED)[:1]
    fits = [fit(options, coords=PLACES, X=None, candidates=one, local_sill=x) for x in (True, False)]
    if options["family"] in ("boxcox", "composition"):  # the parts' shares move too
        power = next(iter(fits[0].parts.keys() & fits[1].parts.keys()))
        fits = [each.parts[power] for each in fits]
    local, plain = (each.predict(PLACES, target="signal") for each in fits)
    close(local.mean, plain.mean)
    assert (local.stddev / plain.stddev).log().abs().max() > 0.1


def without_sill(options):
    """The sill is then fitted, and so follows the square of the units of y, unless a transform removes them."""
    tripled = options | {"y": 3 * options["y"], "bounds": (0, 3) if options["family"] == "logit" else None}
    first, second = (fit(each, candidates=FREE) for each in (options, tripled))
    close(second.sill.mean / first.sill.mean, 9 if options["family"] in ("gaussian", "student") else 1, 1e-3)


def with_prior(options):
    intercept, slope = fit(options, prior=ts.Prior(beta_mean=[0.5, -1], beta_cov=1e-12)).coefficients.mean
    close(intercept, 0.5, 1e-4)
    close(slope, -1, 1e-4)


def in_float32(options):
    single = fit(options, dtype=torch.float32)
    assert single.held_out.mean.dtype == torch.float32
    close_fits(single, fit(options), 1e-2)


def one_candidate(options):
    alone, stack = FIXED[0].condition(COORDS, X=X, **options), fit(options, candidates=FIXED[:1])
    close_fits(alone, stack)
    close(ts.cross_validate(FIXED[:1], COORDS, X=X, **options).mean[:, 0], stack.held_out.mean)


def proposals(options):
    assert repr(ts.propose(COORDS, X=X, **options)) == repr(
        find_candidates(pose(read_job(Request(COORDS, X=X, **options)))).candidates
    )


def nuts(options):
    """Any family that it takes has the medians of a stack of its draws, however short the chain."""
    options = {key: value for key, value in options.items() if key in ("family", "y", "trials", "exposure")}
    if options["family"] in NEED_A_SILL:
        return nuts_on_counts(options)
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        result = ts.mcmc.fit(COORDS, X=X, nu=0.5, num_samples=8, warmup_steps=8, num_chains=1, **options)
    ours, stacked = (each.predict(PLACES, X) for each in (result, fit(options, candidates=result.candidates)))
    assert ((ours.median - stacked.median).abs() < stacked.stddev / 2).all()


def nuts_on_counts(options):
    """The field is sampled too, so it takes a longer chain to match the average of its kernels' own fits."""
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        result = ts.mcmc.fit(COORDS, X=X, nu=0.5, num_samples=150, warmup_steps=80, num_chains=1, **options)
        each = [model.condition(COORDS, X=X, **options) for model in result.candidates[::10]]
    ours = result.predict(PLACES, X, target="signal")
    average = sum(one.predict(PLACES, X, target="signal").mean for one in each) / len(each)
    assert ((ours.mean - average).abs() < ours.stddev / 2).all()


def with_averages(options):
    """Tiny polygons and thin intervals are points."""
    import geopandas as gpd

    depth, given = X[:, 0], {"candidates": FIXED if options["family"] in NEED_A_SILL else FREE}
    polygons = gpd.GeoSeries.from_xy(*COORDS.T).buffer(1e-6, 1)
    averages = ts.fit(polygons, depth=(depth, depth + 1e-6), **options, **given)
    points = ts.fit(np.c_[COORDS, depth], X=depth, **options, **given)
    found = averages.predict(PLACES, depth=depth, target="signal")
    wanted = points.predict(np.c_[PLACES, depth], depth, target="signal")
    ref.close((found.mean - wanted.mean) / wanted.stddev, 0, 0.05)


def head(options):
    candidates = FIXED if options["family"] in NEED_A_SILL else FREE
    module, stack = ts.nn.StackHead(candidates, family=options["family"]), fit(options, candidates=candidates)
    sizes = {name: options[name] for name in ("trials", "exposure") if name in options}
    one = ref.unit_size(stack)
    same(module.condition(COORDS, options["y"], X, **sizes)(PLACES, X, **one), stack.predict(PLACES, X, **one))


ROWS = {
    "`time=`": with_time,
    "polygons, `depth=`": with_averages,
    "`varying=`": with_varying,
    "`terms=`": with_terms,
    "`trend=`": with_trend,
    "several outcomes": several_outcomes,
    "the local sill": local_sill,
    "given candidates without `sill=`": without_sill,
    "`prior=`": with_prior,
    "fitting in float32": in_float32,
    "`condition`, `cross_validate`": one_candidate,
    "`propose`": proposals,
    "`mcmc.fit`": nuts,
    "`StackHead`": head,
}
ABSENT_KEYWORDS = {"`mcmc.fit`": attrgetter("mcmc.fit"), "`StackHead`": attrgetter("nn.StackHead.condition")}


def manuals_table():
    section = (
        (Path(__file__).parents[1] / "docs" / "reference" / "families.md")
        .read_text()
        .split("## What works with what")[1]
    )
    lines = [line for line in section.split("##")[0].splitlines() if line.startswith("|")]
    (_, *columns), _, *rows = ([cell.strip() for cell in line.split("|")[1:-1]] for line in lines)
    names = [column.strip("`=").split(", ") for column in columns]
    return {
        row: {name: cell for group, cell in zip(names, cells, strict=True) for name in group} for row, *cells in rows
    }


SLOW = "polygons, `depth=`", "composition"
CELLS = [(row, name, cell) for row, cells in manuals_table().items() for name, cell in cells.items()]


def test_the_manuals_table_has_every_row_and_family():
    assert {(row, name) for row, name, _ in CELLS} == set(product(ROWS, [*FAMILIES, "censored"]))


@pytest.mark.parametrize(
    ("row", "name", "cell"),
    [
        pytest.param(*cell, marks=pytest.mark.slow) if cell[0] == "`mcmc.fit`" or cell[:2] == SLOW else cell
        for cell in CELLS
    ],
)
def test_the_manuals_table_is_true(row, name, cell):
    if cell == "no such keyword":
        assert name not in inspect.signature(ABSENT_KEYWORDS[row](ts)).parameters
    elif cell == "no":
        with pytest.raises(ValueError, match=name):  # Python's own complaints are TypeErrors
            ROWS[row](IN_THE_TABLE[name])
    else:
        ROWS[row](IN_THE_TABLE[name])
