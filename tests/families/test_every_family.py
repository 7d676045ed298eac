"""What every family must do, and what each refuses."""

import pickle

import gpytorch.kernels as gk
import numpy as np
import pandas as pd
import pytest
import reference as ref
import torch
import xarray as xr
from reference import close, same
from scipy import stats

import torchstack as ts
from torchstack.distributions import levels

COORDS, Y, X = ref.field(48)
TARGETS, NEW_X, OUTCOMES = COORDS[:4] + 0.03, X[:4], ref.outcomes(Y)
FIXED = ts.grid(decay=[3, 9], nu=0.5, noise_ratio=0.2, sill=[0.3, 1])
every = pytest.mark.parametrize("name", OUTCOMES)


def sizes(name):
    return {key: value for key, value in OUTCOMES[name].items() if key in ("trials", "exposure")}


@every
@pytest.mark.parametrize(
    ("solver", "method", "folds"), [(ref.SOLVERS[0], "densities", None), (ref.SOLVERS[1], "means", 4)]
)
def test_draws_agree_with_predictions_and_a_fit_survives_files_and_copies(name, solver, method, folds, tmp_path):
    stack = ts.fit(COORDS[np.arange(48) % 44], X=X, solver=solver, method=method, folds=folds, **OUTCOMES[name])
    close(stack.weights.sum(), 1)
    prediction, draws = (
        stack.predict(TARGETS, NEW_X, **sizes(name)),
        stack.sample(1000, TARGETS, NEW_X, seed=0, **sizes(name)),
    )
    for column in levels(prediction.expand((1000, 4)), draws.outcome).mT:
        assert stats.kstest(column, "uniform").pvalue > 1e-4
    assert name in ("student", "censored") or min(draws.outcome.min(), stack.sample(9, seed=0).outcome.min()) >= 0
    response = stack.predict(TARGETS, NEW_X, target="response")
    close(response.mean * next(iter(sizes(name).values()), 1) / prediction.mean, 1, 0.03)
    assert (response.interval()[0] < response.mean).all() and stack.predict(
        TARGETS[:0], NEW_X[:0], **ref.unit_size(stack)
    ).mean.shape == (0,)

    stack.save(tmp_path / "stack")
    for clone in (ts.load(tmp_path / "stack"), pickle.loads(pickle.dumps(stack)), stack.to("cpu")):
        same(clone.predict(TARGETS, NEW_X, **sizes(name)), prediction, 1e-12)
        close(clone.sample(3, seed=0).outcome, stack.sample(3, seed=0).outcome, 1e-12)
        assert str(clone) == str(stack) and f"Family {OUTCOMES[name]['family']}" in str(stack)
    single = stack.to(torch.float32).predict(TARGETS, NEW_X, **sizes(name))
    assert single.mean.dtype == torch.float32
    same(single, prediction, 0.01)


@every
def test_a_users_kernel_gets_gradients_and_is_loaded(name, tmp_path):
    def build():
        return [ts.ConjugateGP(gk.MaternKernel(1.5).double(), 0.2, sill=0.7)]

    models = build()
    stack = ts.fit(COORDS, X=X, candidates=models, **OUTCOMES[name])
    new = {"coords": TARGETS, "X": NEW_X} | ref.unit_size(stack)
    stack.predict(**new).log_prob(0.5 if name == "logit" else 1.0).sum().backward()
    assert models[0].kernel.raw_lengthscale.grad.abs() > 0
    stack.save(tmp_path / "stack")
    same(ts.load(tmp_path / "stack", candidates=build()).predict(**new), stack.predict(**new))


@every
def test_the_adapters_and_figures_take_it(name):
    options = dict(OUTCOMES[name])
    y, family = options.pop("y"), options.pop("family")
    model = ts.sklearn.StackRegressor(family=family, candidates=FIXED).fit(COORDS, y, **options)
    stack = ts.fit(COORDS, candidates=FIXED, **OUTCOMES[name])
    close(model.predict(TARGETS, **sizes(name)), stack.predict(TARGETS, **sizes(name)).mean)
    for figure in (ts.plot.intervals, ts.plot.calibration):
        assert figure(stack.held_out, y).lines
    assert ts.plot.semivariogram(stack).lines and ts.plot.density(stack, "intercept").lines

    image = xr.DataArray(y.reshape(6, 8), {"y": np.arange(6) / 6, "x": np.arange(8) / 8}).astype(float)
    image[2, 3], sites = np.nan, np.indices((6, 8)).reshape(2, -1).T[:, ::-1] / [8, 6]
    grids = {key: np.broadcast_to(value, 48).reshape(6, 8) for key, value in options.items()}
    filled = ts.raster.fill(image, family=family, candidates=FIXED, folds="loo", **grids)["mean"]
    seen = {key: np.delete(value, 19) for key, value in (grids | {"y": y}).items()}
    direct = ts.fit(np.delete(sites, 19, 0), family=family, candidates=FIXED, **seen)
    close(filled[2, 3], direct.predict(sites[19:20], **sizes(name)).mean[0])
    close(
        ts.raster.predict(direct, image, target="response")["mean"].values.ravel(),
        direct.predict(sites, target="response").mean,
    )


def spoiled(name, key="y", value=-1):
    options = dict(OUTCOMES[name])
    options[key] = np.where(np.isin(np.arange(48), [3, 17]), value, options[key])
    return options


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (spoiled("poisson"), r"negative counts \(rows 3, 17"),
        (spoiled("binomial", value=0.5), r"fractional counts \(rows 3, 17"),
        (spoiled("binomial", value=99), r"more successes than trials \(rows 3, 17"),
        (spoiled("binomial", "trials", 9.5), r"trials must be whole numbers \(rows 3, 17"),
        (spoiled("poisson", "exposure", 0), r"exposure must be greater than 0 \(rows 3, 17"),
        (spoiled("poisson", "exposure", np.nan), r"exposure has 2 missing"),
        (spoiled("lognormal", value=0), r"zeros \(rows 3, 17\); use family='hurdle'"),
        (spoiled("boxcox"), r"negative values \(rows 3, 17"),
        (spoiled("hurdle"), r"negative values \(rows 3, 17"),
        (spoiled("censored", "censored", 0.3), r"True or False \(rows 3, 17"),
        ({"y": Y, "censored": Y < 99}, "leaves 0 measured"),
        ({"y": Y, "censored": [True, False]}, "censored has 2 rows"),
        ({"y": pd.Series(Y), "censored": pd.Series(Y < 0)[::-1]}, "indexes of y and censored"),
        ({"y": Y, "family": "weibull"}, "family must be one of 'gaussian'"),
        ({"y": Y, "trials": 3}, "trials applies to family='binomial' only"),
        (OUTCOMES["binomial"] | {"exposure": 3}, "exposure applies to family='hurdle' or 'poisson' or 'negbin' only"),
        (OUTCOMES["student"] | {"censored": Y < 0}, "censored= takes .* not 'student'"),
        (OUTCOMES["student"] | {"candidates": ts.grid(decay=1, nu=1, noise_ratio=0)}, "greater than 0"),
        (OUTCOMES["poisson"] | {"local_sill": True}, "'poisson' fixes the sill"),
        (OUTCOMES["censored"] | {"local_sill": True}, "censored= fixes the sill"),
        (OUTCOMES["poisson"] | {"candidates": ref.small_grid()}, "'poisson' needs candidates with a fixed sill"),
        (OUTCOMES["poisson"] | {"prior": ts.Prior(shape=2)}, "shape and rate .* fixed"),
        (OUTCOMES["poisson"] | {"dtype": torch.float32}, "needs float64"),
        (OUTCOMES["hurdle"] | {"prior": ts.Prior(beta_cov=2)}, "'hurdle' has two trends"),
        ({"y": Y, "candidates": [*FIXED, *ref.small_grid()]}, "candidate 4 has no sill"),
        ({"y": Y, "candidates": FIXED, "prior": ref.PRIOR, "X": X}, "shape and rate .* fixed"),
    ],
)
def test_bad_input_is_refused_before_any_work(options, message, forbid_work):
    forbid_work()
    with pytest.raises(ValueError, match=message):
        ts.fit(COORDS, **options)


def test_other_entry_points_refuse_by_name():
    stack = ts.fit(COORDS, candidates=FIXED, **OUTCOMES["poisson"])
    calls = {
        "mcmc.fit takes .* not 'student'": lambda: ts.mcmc.fit(COORDS, Y, family="student"),
        "'boxcox' is made of several": lambda: ts.cross_validate(FIXED, COORDS, **OUTCOMES["boxcox"]),
        "'hurdle' has two sets": lambda: ts.propose(COORDS, **OUTCOMES["hurdle"]),
        "exposure applies to target": lambda: stack.predict(TARGETS, target="response", exposure=2),
        "trials applies to family": lambda: stack.predict(TARGETS, trials=2),
        "pass their coords": lambda: stack.sample(2, exposure=2),
    }
    for message, call in calls.items():
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.parametrize(
    ("y", "advice"),
    [
        (Y > 1, "'binomial'"),
        (Y.clip(0), "'hurdle'"),
        (np.round(Y.clip(0)), "'poisson'"),
        (np.exp(Y / 2), "'lognormal'"),
        (Y, None),
        (Y + 9, None),
    ],
)
def test_a_gaussian_summary_suggests_the_family(y, advice):
    summary = str(ts.fit(COORDS, y, candidates=ref.small_grid()))
    assert advice in summary.partition("Suggestion:")[2] if advice else "Suggestion" not in summary


@pytest.mark.parametrize("name", OUTCOMES)
def test_the_guard_against_work_fires_for_every_family(name, forbid_work):
    forbid_work()
    with pytest.raises(AssertionError, match="the work began"):
        ts.fit(COORDS, **OUTCOMES[name])
