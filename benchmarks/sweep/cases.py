"""Simulated surveys of the unit square, whose truth is known."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
import xarray as xr
from scipy.spatial.distance import cdist
from scipy.special import expit, polygamma, softmax

import torchstack as ts

from .places import Field, any_field, means_over, tiling

SIZES = 40, 100, 250, 600  # rows, in turn by seed
SIDE = 14  # of the map's cells
TESTS = 400  # further readings, taken as the survey's were


class World:
    """The places of a survey, of its test readings and of the map's cells, in that order; and a field over them all."""

    def __init__(self, seed: int, clustered: bool) -> None:
        self.rng = rng = np.random.default_rng(seed)
        self.n = SIZES[seed % len(SIZES)]
        readings = rng.random((self.n + TESTS, 2))
        if clustered:
            readings = rng.random((10, 2))[np.arange(len(readings)) % 10] + 0.03 * rng.normal(size=readings.shape)
        cells = (np.indices((SIDE, SIDE)).reshape(2, -1).T + 0.5) / SIDE
        self.coords, self.size = np.r_[readings, cells], len(readings) + len(cells)
        self.range, self.is_smooth = np.exp(rng.uniform(np.log(0.25), np.log(0.9))), rng.random() < 0.5
        self.field = self.another_field()

    def another_field(self, stretch: tuple[float, float] = (1, 1)) -> np.ndarray:
        """A Matérn field with a sill of 1, and with ν = 0.5 or 1.5."""
        h = cdist(self.coords * stretch, self.coords * stretch) / self.range
        correlation = (1 + 4.744 * h) * np.exp(-4.744 * h) if self.is_smooth else 0.05**h
        return np.linalg.cholesky(correlation + 1e-9 * np.eye(self.size)) @ self.normal()

    def normal(self) -> np.ndarray:
        return self.rng.normal(size=self.size)

    def uniform(self) -> np.ndarray:
        return self.rng.random(self.size)

    def gamma(self, shape: float) -> np.ndarray:
        return self.rng.gamma(shape, 1 / shape, self.size)


@dataclass
class Survey:
    """All its arrays have a row for each of the world's places.

    Attributes:
        response: The true mean of y, for a size of 1. For classes, the chance of each.
        rows: The keywords of both `fit` and `predict`.
        options: Those of `fit` alone.
        limits: The lowest and the highest value that can be read.
        kernel: The true range, sill and nugget, if the model has them.
        places: In place of the world's own. Polygons are cut along the axes, so they are not turned.
    """

    y: np.ndarray
    response: np.ndarray
    rows: dict[str, Any] = field(default_factory=dict)
    options: dict[str, Any] = field(default_factory=dict)
    limits: tuple[float, float] | None = None
    kernel: dict[str, float] = field(default_factory=dict)
    places: Any = None


def normal_noise(w: World) -> Survey:
    nugget, signal = np.exp(w.rng.uniform(np.log(0.05), 0)), 10 + w.field
    return Survey(signal + nugget**0.5 * w.normal(), signal, kernel={"range": w.range, "sill": 1, "nugget": nugget})


def stretched(w: World) -> Survey:
    signal = 10 + w.another_field((1, 2.5))
    return Survey(signal + 0.4 * w.normal(), signal, kernel={"range": w.range, "sill": 1, "nugget": 0.16})


def outliers(w: World) -> Survey:
    return Survey(10 + w.field + 0.3 * w.rng.standard_t(3, w.size), 10 + w.field)


def lognormal_noise(w: World) -> Survey:
    response = 20 * np.exp(0.8 * w.field)
    y = response * np.exp(0.7 * w.normal() - 0.245)
    return Survey(y, response, kernel={"range": w.range, "sill": 0.64, "nugget": 0.49})


def gamma_noise(w: World) -> Survey:
    response = 20 * np.exp(0.7 * w.field)
    return Survey(response * w.gamma(0.7), response, kernel={"nugget": polygamma(1, 0.7)})


def pareto_noise(w: World) -> Survey:
    response = 20 * np.exp(0.7 * w.field)
    return Survey(response * 3 * w.rng.pareto(4, w.size), response)


def non_detects(w: World) -> Survey:
    survey = gamma_noise(w)
    survey.limits = np.quantile(survey.y, 0.2), np.inf
    return survey


def both_limits(w: World) -> Survey:
    survey = lognormal_noise(w)
    survey.limits = tuple(np.quantile(survey.y, [0.1, 0.85]))
    return survey


def two_outcomes(w: World) -> Survey:
    response = 20 * np.exp(0.7 * w.field)
    return Survey(np.c_[response * w.gamma(1), response * w.gamma(1)], np.c_[response, response])


def covariates(w: World) -> tuple[pd.DataFrame, np.ndarray]:
    """A strong, humped trend in a skewed covariate, and a factor with a rare class."""
    depth = np.exp(0.5 * w.another_field() + 0.3 * w.normal())
    soil = np.where(np.arange(w.size) % 37 == 0, "peat", np.where(np.arange(w.size) % 2, "clay", "loam"))
    effect = 0.8 * np.sin(2 * np.log(depth)) + 0.6 * np.log(depth) + 0.4 * (soil == "clay") + 0.8 * (soil == "peat")
    return pd.DataFrame({"depth": depth, "soil": soil}), effect


def strong_trend(w: World) -> Survey:
    X, effect = covariates(w)
    return Survey(10 + 2 * effect + w.field + 0.4 * w.normal(), 10 + 2 * effect + w.field, {"X": X})


def amounts_with_trend(w: World) -> Survey:
    X, effect = covariates(w)
    response = 20 * np.exp(effect + 0.5 * w.field)
    return Survey(response * w.gamma(1.5), response, {"X": X})


def crews(w: World) -> Survey:
    crew = w.rng.integers(6, size=w.size)
    signal = 10 + w.field + 0.7 * w.rng.normal(size=6)[crew]
    return Survey(
        signal + 0.4 * w.normal(), signal, {"X": pd.DataFrame({"crew": crew})}, {"terms": [ts.Random("crew")]}
    )


def varying_slope(w: World) -> Survey:
    x = w.normal()
    signal = 10 + w.field + x * (1 + 0.5 * w.another_field())
    return Survey(signal + 0.4 * w.normal(), signal, {"X": x[:, None]}, {"varying": [0]})


def seasons(w: World) -> Survey:
    days = w.rng.integers(1100, size=w.size)
    signal = 10 + w.field + 1.5 * np.cos(days / 58.13)
    return Survey(signal + 0.4 * w.normal(), signal, {"time": np.datetime64("2020-01-01") + days})


def forecast(w: World) -> Survey:
    """The map is of the third year after the last, under a level that grows and wanders."""
    year = np.where(np.arange(w.size) < w.n + TESTS, np.arange(w.size) % 10, 12)
    signal = 10 + w.field + w.rng.normal(0.2, 0.2, 13).cumsum()[year]
    return Survey(signal + 0.4 * w.normal(), signal, {"time": 2010 + year})


def _counts(w: World, rate: np.ndarray, noise: Any = 1, **rows: Any) -> Survey:
    exposure = np.exp(0.5 * w.normal())
    return Survey(w.rng.poisson(exposure * rate * noise), rate, {"exposure": exposure} | rows)


def plain_counts(w: World) -> Survey:
    return _counts(w, 5 * np.exp(0.8 * w.field))


def few_events(w: World) -> Survey:
    return _counts(w, 0.2 * np.exp(0.7 * w.field))


def large_counts(w: World) -> Survey:
    x = w.normal()
    return _counts(w, 500 * np.exp(w.field + 0.5 * x), X=x[:, None])


def beyond_the_data(w: World) -> Survey:
    """The map lies a standard deviation further along a covariate than the survey."""
    x = w.normal() + (np.arange(w.size) >= w.n + TESTS)
    return _counts(w, 5 * np.exp(0.5 * w.field + 0.4 * x), w.gamma(2), X=x[:, None])


def overdispersed(w: World) -> Survey:
    return _counts(w, 10 * np.exp(0.7 * w.field), w.gamma(0.6))


def extra_zeros(w: World) -> Survey:
    return _counts(w, 10 * np.exp(0.6 * w.field), (w.uniform() < 0.6) / 0.6)


def patches(w: World) -> Survey:
    return _counts(w, 30.0 * (w.field > np.median(w.field[: w.n])), w.gamma(2))


def counts_with_trend(w: World) -> Survey:
    X, effect = covariates(w)
    return _counts(w, 4 * np.exp(effect + 0.5 * w.field), w.gamma(2), X=X)


def presences(w: World) -> Survey:
    return Survey(1.0 * (w.uniform() < expit(1.2 * w.field - 0.5)), expit(1.2 * w.field - 0.5))


def prevalence(w: World) -> Survey:
    trials, chance = w.rng.integers(10, 80, w.size), expit(w.field - 1.5)
    return Survey(w.rng.binomial(trials, chance), chance, {"trials": trials})


def rare_infections(w: World) -> Survey:
    trials, chance = w.rng.integers(300, 1500, w.size), 0.005 * np.exp(0.6 * w.field)
    return Survey(w.rng.binomial(trials, (chance * w.gamma(0.7)).clip(0, 1)), chance, {"trials": trials})


def catches(w: World) -> Survey:
    hours, schools = np.exp(0.7 * w.normal()), 0.8 * np.exp(0.8 * w.field)
    met = w.rng.poisson(hours * schools)
    return Survey(w.rng.gamma(2 * met.clip(1), 5) * (met > 0), 10 * schools, {"exposure": hours})


def catches_by_depth(w: World) -> Survey:
    depth = 40 + 760 * w.coords[:, 0].clip(0, 1) ** 3
    hump = np.exp(-(((depth - np.median(depth[: w.n])) / 80) ** 2))
    amount = 100 * hump * np.exp(0.5 * w.field)
    return Survey((w.uniform() < 0.9 * hump) * amount * w.gamma(1), 0.9 * hump * amount, {"X": depth[:, None]})


def cover(w: World) -> Survey:
    share = expit(0.9 * w.field - 2.5)
    return Survey(100 * w.rng.beta(5 * share, 5 - 5 * share), 100 * share, options={"bounds": (0, 100)})


def _shares(w: World, means: list[float], X: Any = 0) -> np.ndarray:
    return softmax(np.column_stack([1.2 * w.another_field() + mean for mean in means]) + X, 1)


def soil_classes(w: World) -> Survey:
    """One class is rare, and one follows a covariate."""
    X, effect = covariates(w)
    chances = _shares(w, [0.5, 0, 0, -2.5], effect[:, None] * [0, 1, 0, 0])
    return Survey((w.uniform()[:, None] > chances.cumsum(1)).sum(1), chances, {"X": X})


def grades(w: World) -> Survey:
    below = expit(np.array([-0.5, 0.5, 2, 4, np.inf]) - 1.5 * w.field[:, None])
    return Survey((w.uniform()[:, None] > below).sum(1), np.diff(below, prepend=0))


def texture(w: World) -> Survey:
    """In whole percent, so some parts are 0 and the rows sum to about 100."""
    shares = _shares(w, [0.5, 0, -1])
    parts = w.rng.gamma(12 * shares)
    return Survey((100 * parts / parts.sum(1, keepdims=True)).round(), 100 * shares)


def _over_polygons(w: World, response: Field, points: int = 0) -> tuple[Any, np.ndarray]:
    """The survey's rows tile the square, but for some points. The tests are polygons too, and the cells are points."""
    polygons = np.r_[tiling(w.rng, w.n - points), tiling(w.rng, TESTS)]
    first, cells = w.coords[:points], w.coords[w.n + TESTS :]
    places = gpd.GeoSeries([*shapely.points(first), *polygons, *shapely.points(cells)]).array
    return places, np.r_[response(first), means_over(polygons, response), response(cells)]


def _any_field(w: World, dimensions: int = 2) -> Field:
    return any_field(w.rng, w.range, 1.5 if w.is_smooth else 0.5, dimensions)


def fields_and_points(w: World) -> Survey:
    places, signal = _over_polygons(w, _any_field(w), points=w.n // 2)
    return Survey(10 + signal + 0.2 * w.normal(), 10 + signal, places=places)


def districts(w: World) -> Survey:
    signal = _any_field(w)
    places, rate = _over_polygons(w, lambda at: np.exp(0.7 * signal(at)))
    exposure = 20 * w.gamma(2)
    return Survey(w.rng.poisson(exposure * rate), rate, {"exposure": exposure}, places=places)


def districts_with_raster(w: World) -> Survey:
    """Each test polygon gets the covariate whose effect is that of all its cells."""
    axis, signal = (np.arange(28) + 0.5) / 28, _any_field(w)
    smoke = any_field(w.rng, 0.3, 0.5)(np.stack(np.meshgrid(axis, axis, indexing="ij"), -1).reshape(-1, 2)).reshape(
        28, 28
    )

    def covariate(at: np.ndarray) -> np.ndarray:
        return smoke[tuple((28 * at.T).astype(int).clip(0, 27))]

    places, rate = _over_polygons(w, lambda at: 30 * np.exp(0.6 * covariate(at) + 0.4 * signal(at)))
    tests, X = np.asarray(places[w.n : w.n + TESTS]), covariate(w.coords)
    X[w.n : w.n + TESTS] = np.log(means_over(tests, lambda at: np.exp(0.6 * covariate(at)))) / 0.6
    layers = {"smoke": xr.DataArray(smoke, {"x": axis, "y": axis})}
    return Survey(w.rng.poisson(rate), rate, {"X": pd.DataFrame({"smoke": X})}, {"layers": layers}, places=places)


def events(w: World) -> Survey:
    """The survey's polygons only count the points of the pattern, for the checks."""
    signal, usual = _any_field(w), 2 * w.n
    places, rate = _over_polygons(w, lambda at: usual * np.exp(0.8 * signal(at).clip(max=3)))
    tried = w.rng.random((w.rng.poisson(usual * np.exp(2.4)), 2))
    points = shapely.points(tried[w.rng.random(len(tried)) < np.exp(0.8 * signal(tried) - 2.4)])
    areas = np.where(places.area > 0, places.area, 1)
    y = w.rng.poisson(areas * rate)
    y[: w.n] = np.bincount(shapely.STRtree(np.asarray(places[: w.n])).nearest(points), minlength=w.n)
    return Survey(y, rate, {"exposure": areas}, {"points": gpd.GeoSeries(points)}, places=places)


def horizons(w: World) -> Survey:
    """Four in each borehole. The tests are in new boreholes, and the cells are of the whole profile."""
    signal, places = _any_field(w, 3), w.coords.copy()
    places[: w.n] = places[: w.n // 4 + 1].repeat(4, 0)[: w.n]
    ends = (
        np.resize([[0, 10], [10, 30], [30, 60], [60, 100]], (w.size, 2))
        * w.rng.uniform(0.8, 1.2, w.size).repeat(4)[: w.size, None]
    )
    ends[w.n + TESTS :] = 0, 100
    depths = np.linspace(*ends.T, 41)[1::2]
    response = np.mean([5 * np.exp(1.5 * np.exp(-z / 20) + 0.5 * signal(np.c_[places, z / 250])) for z in depths], 0)
    return Survey(response * w.gamma(20), response, {"depth": ends}, places=places)


def geo_fit(coords: Any, y: np.ndarray, family: str, layers: Any, X: Any) -> ts.Stack:
    return ts.geo.fit(coords, y, layers, family=family)


def fit_pattern(coords: Any, y: np.ndarray, family: str, points: Any, exposure: Any) -> ts.Stack:
    return ts.geo.fit_pattern(points, shapely.box(0, 0, 1, 1))


def head(coords: np.ndarray, y: np.ndarray, family: str, X: Any = None, **rows: Any) -> ts.Stack:
    return ts.nn.StackHead(family=family).condition(coords, y, X, **rows).stack


def fit_many(coords: np.ndarray, y: np.ndarray, family: str) -> ts.Stack:
    return ts.fit_many(coords[None], y[None], family=family)[0]


def update(coords: np.ndarray, y: np.ndarray, family: str) -> ts.Stack:
    """A fifth of the rows come later. Their last digits choose them, so that their order does not."""
    late = y * 1e6 % 1 < 0.2
    return ts.fit(coords[~late], y[~late], family=family).update(coords[late], y[late])


@dataclass(frozen=True)
class Case:
    family: str
    make: Callable[[World], Survey]
    clustered: bool = False
    way: Callable[..., ts.Stack] = ts.fit

    def __str__(self) -> str:
        way = f", by {self.way.__name__}" * (self.way is not ts.fit)
        return f"{self.family}: {self.make.__name__}{', clustered' * self.clustered}{way}"


CASES = [
    *(Case("gaussian", make) for make in (normal_noise, stretched, strong_trend, crews, varying_slope, seasons)),
    Case("gaussian", normal_noise, clustered=True),
    Case("student", outliers),
    *(
        Case("lognormal", make)
        for make in (lognormal_noise, gamma_noise, non_detects, two_outcomes, amounts_with_trend)
    ),
    Case("lognormal", lognormal_noise, clustered=True),
    *(Case(family, make) for family in ("gamma", "boxcox") for make in (lognormal_noise, gamma_noise)),
    *(
        Case("poisson", make)
        for make in (plain_counts, few_events, overdispersed, extra_zeros, patches, counts_with_trend)
    ),
    Case("poisson", plain_counts, clustered=True),
    *(Case("negbin", make) for make in (overdispersed, patches)),
    *(Case("binomial", make) for make in (presences, prevalence, rare_infections)),
    *(Case("hurdle", make) for make in (catches, catches_by_depth)),
    Case("logit", cover),
    *(Case("auto", make) for make in (gamma_noise, catches, extra_zeros)),
    Case("gaussian", forecast),
    *(Case("poisson", make) for make in (large_counts, beyond_the_data)),
    Case("lognormal", pareto_noise),
    *(Case("gaussian", normal_noise, way=way) for way in (head, fit_many)),
    Case("lognormal", lognormal_noise, way=update),
    Case("poisson", plain_counts, way=head),
    Case("gaussian", fields_and_points),
    Case("poisson", districts),
    Case("poisson", districts_with_raster, way=geo_fit),
    Case("poisson", events, way=fit_pattern),
    Case("lognormal", horizons),
    Case("lognormal", both_limits),
    Case("categorical", soil_classes),
    Case("ordinal", grades),
    Case("composition", texture),
]
