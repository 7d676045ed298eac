"""What one default fit gets right."""

import warnings
from typing import Any

import numpy as np

import torchstack as ts

from .cases import TESTS, Case, Survey, World

_DRAWS = 400
_SIZES = "trials", "exposure"


def _rows(survey: Survey, rows: Any, sizes: bool = True) -> dict[str, Any]:
    chosen = {name: x for name, x in survey.rows.items() if sizes or name not in _SIZES}
    return {name: getattr(x, "iloc", x)[rows] for name, x in chosen.items()}


def _fit(case: Case, survey: Survey, coords: np.ndarray, rows: np.ndarray) -> ts.Stack:
    y, options = survey.y[rows], _rows(survey, rows) | survey.options
    if survey.limits is not None:
        low, high = survey.limits
        y, options = y.clip(low, high), options | {"censored": np.select([y < low, y > high], ["<", ">"], "")}
    return case.way(coords[rows], y, family=case.family, **options)


def _first(values: Any) -> np.ndarray:
    """Of several outcomes, which are along the last of at least two dimensions."""
    return np.asarray(values).reshape(len(values), -1)[:, 0]


def check(case: Case, seed: int) -> dict[str, Any]:
    """The measures of one fit.

    ``total`` is the map's over the truth, less the sample's own luck: it is 1 anywhere between the truth and what the
    readings' own mean, or their own noise, would make of it.
    """
    world = World(seed, case.clustered)
    survey, n = case.make(world), world.n
    seen, tests, cells = np.arange(n), slice(n, n + TESTS), slice(n + TESTS, None)
    east, places = world.coords[cells, 0] > 0.5, world.coords if survey.places is None else survey.places
    with warnings.catch_warnings(record=True, action="always") as caught:
        stack = _fit(case, survey, places, seen)
        totals = stack.totals(places[cells], by=east, num_draws=_DRAWS, **_rows(survey, cells, sizes=False))
    if hasattr(stack, "classes"):  # the commonest class stands for them all
        first = np.bincount(survey.y[seen]).argmax()
        amounts, response, column = survey.y == first, survey.response[:, first], stack.classes.index(first)
    else:
        amounts, response, column = _first(survey.y), _first(survey.response), 0
    mean, draws = (
        totals.mean.numpy().reshape(2, -1)[:, column],
        totals.draws.numpy().reshape(_DRAWS, 2, -1)[..., column],
    )
    truth = np.bincount(east, response[cells])

    size = next((survey.rows[name][seen] for name in _SIZES if name in survey.rows), np.ones(n))
    observed = amounts[seen].sum()
    lucky = truth.sum() * observed / (size @ response[seen]), len(east) * observed / size.sum()
    found = {
        "rows": n,
        "warnings": [str(x.message) for x in caught],
        "total": mean.sum() / np.clip(mean.sum(), min(truth.sum(), *lucky), max(truth.sum(), *lucky)),
        "mean in its interval": _covers(draws, mean).all(),
        "totals cover": _covers(draws, truth).mean(),
        "difference covers": _covers(np.diff(draws), np.diff(truth)).mean(),
    }
    if not hasattr(stack, "classes") and survey.y.ndim == 1:
        limit, rows = mean.sum() / len(east), _rows(survey, cells, sizes=False)
        with warnings.catch_warnings(action="ignore"):
            area = stack.totals(places[cells], above=limit, num_draws=_DRAWS, **rows).draws.numpy()
        found["area covers"] = _covers(area, (response[cells] > limit).sum()).item()
    for name, value in survey.kernel.items() if case.family in ("gaussian", "lognormal", "gamma") else ():
        found[f"{name} covers"] = 0.025 < getattr(stack, name).cdf(value).item() < 0.975
    return found | _check_outcomes(stack, survey, places, tests)


def _covers(draws: np.ndarray, values: np.ndarray) -> np.ndarray:
    low, high = np.quantile(draws, [0.025, 0.975], 0)
    return (low <= values) & (values <= high)


def _check_outcomes(stack: ts.Stack, survey: Survey, coords: np.ndarray, tests: slice) -> dict[str, float]:
    """``draws`` is the largest gap between the draws' distribution function and the prediction's, at its deciles;
    or between their chances of a class.
    """
    with warnings.catch_warnings(action="ignore"):
        prediction = stack.predict(coords[tests], **_rows(survey, tests))
        few = slice(tests.start, tests.start + 40)
        draws = stack.sample(2000, coords[few], **_rows(survey, few), seed=0).outcome
    if hasattr(stack, "classes"):
        known = np.isin(survey.y[tests], stack.classes)
        return {
            "draws": (prediction.indicators(draws).mean(0) - prediction.probs[:40]).mean(0).abs().max().item(),
            "log score": prediction[known].log_prob(survey.y[tests][known]).mean().item(),
        }
    deciles = prediction[:40].quantiles([0.1, 0.5, 0.9])
    gaps = (draws[:, None] <= deciles).double().mean(0) - prediction[:40].cdf(deciles)
    found = {
        "draws": gaps.flatten(1).mean(1).abs().max().item(),
        "log score": prediction.log_prob(survey.y[tests]).mean().item(),
    }
    if survey.limits is None and isinstance(coords, np.ndarray):  # the tests' polygons are of another size
        size = next((survey.rows[name] for name in _SIZES if name in survey.rows), 1)
        noise = np.square(_first(survey.y) - size * _first(survey.response))
        errors = np.square(_first(prediction.mean) - _first(survey.y[tests]))
        # The two sets of readings differ in the luck of their noise.
        expected = errors.mean() - noise[tests].mean() + noise[: tests.start].mean()
        found["RMSE over the test's"] = stack.tables()["validation"].RMSE.iloc[0] / expected**0.5
    return found


def largest_shift(case: Case, seed: int) -> float:
    """Of the map, in its standard deviations, with the rows shuffled, and the axes turned and in other units."""
    world = World(seed, case.clustered)
    survey, cells = case.make(world), slice(world.n + TESTS, None)
    places = world.coords if survey.places is None else survey.places
    turned = 5e4 + 1000 * places @ np.array([[0.8, 0.6], [-0.6, 0.8]]) if isinstance(places, np.ndarray) else places
    maps = []
    for coords, rows in ((places, np.arange(world.n)), (turned, world.rng.permutation(world.n))):
        with warnings.catch_warnings(action="ignore"):
            stack = _fit(case, survey, coords, rows)
            maps.append(stack.predict(coords[cells], **_rows(survey, cells, sizes=False), target="response"))
    return ((maps[0].mean - maps[1].mean) / maps[0].stddev).abs().max().item()
