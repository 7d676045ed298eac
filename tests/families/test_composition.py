"""Parts of a whole, against quadrature and against their own draws."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import reference as ref
import torch
from reference import close
from scipy.special import softmax

import torchstack as ts

RNG = np.random.default_rng(0)
COORDS, NEW, X = RNG.random((80, 2)), RNG.random((5, 2)), RNG.normal(size=(80, 1))
SHARES = softmax(
    np.c_[2 * np.sin(6 * COORDS[:, 0]), 0.5 * X, np.cos(5 * COORDS[:, 1])] + 0.4 * RNG.normal(size=(80, 3)), 1
)
TEXTURE = pd.DataFrame(100 * SHARES, columns=["sand", "silt", "clay"])
GRAINS = pd.DataFrame(10.0 * RNG.multinomial(10, SHARES), columns=TEXTURE.columns)
both = pytest.mark.parametrize("y", [TEXTURE, GRAINS], ids=["plain", "with zeros"])


def test_its_means_and_spreads_are_those_of_quadrature_on_the_log_ratios():
    models = ts.grid(decay=3, nu=1.5, noise_ratio=0.2)
    label, part = next(iter(ts.fit(COORDS, TEXTURE, family="composition", candidates=models).parts.items()))
    margin = float(label)
    margins = margin * SHARES.mean(0)
    ratios = (1 + margin) * np.log((SHARES + margins)[:, :2] / (SHARES + margins)[:, 2:])
    joint = ts.fit(COORDS, ratios, candidates=models).posterior(NEW[:1])
    steps = np.stack(np.meshgrid(*[np.linspace(-6, 6, 201)] * 2), -1).reshape(-1, 2)
    weights = softmax(-np.square(steps).sum(1) / 2)
    z = joint.mean[0].numpy() + steps @ np.linalg.cholesky(joint.covariance_matrix.numpy()).T
    parts = ((1 + margin) * softmax(np.c_[z, 0 * weights] / (1 + margin), 1) - margins).clip(0)
    parts = 100 * parts / parts.sum(1, keepdims=True)
    found = part.predict(NEW[:1])
    close(found.mean[0], weights @ parts, 0.2)
    close(found.stddev[0].numpy() / np.sqrt(weights @ np.square(parts - weights @ parts)), 1, 0.05)


@both
@pytest.mark.parametrize(
    "options", [{}, {"solver": ts.Vecchia(neighbors=8), "terms": [ts.Smooth(0)], "time": np.arange(80) % 3}]
)
def test_means_and_draws_sum_to_the_whole_and_agree_and_a_fit_survives_files(y, options, tmp_path):
    stack, new = ts.fit(COORDS, y, X, family="composition", **options), {"coords": NEW, "X": X[:5]}
    new |= {"time": 1} if options else {}
    found, response = stack.predict(**new), stack.predict(**new, target="response")
    close(stack.held_out.mean.mean(0), y.mean(), 0.06 * y.mean().max())
    close(response.mean, found.mean, 1e-9)
    for mean in (found.mean, stack.held_out.mean, stack.validate(2).mean):
        close(mean.sum(1), 100, 1e-9)
    totals = stack.totals(**new, by=np.arange(5), num_draws=3000)
    each = stack.sample(3000, **new, seed=0).outcome, found.sample((3000,)), totals.draws, response.sample((3000,))
    for draws, own in zip(each, (found, found, response, response), strict=True):
        close(draws.sum(2), 100, 1e-9)
        close(draws.mean(0), own.mean, 1.5)
        close(draws.std(0) / own.stddev, 1, 0.2)
        levels = draws.new_tensor([0.1, 0.5, 0.9])
        close((draws.quantile(levels, 0) - own.quantiles(levels)) / own.stddev, 0, 0.25)
        assert draws.min() >= 0
    assert found[:, 1].sample((2,)).shape == (2, 5) and stack.predict(
        NEW[:0], X[:0], time=new.get("time")
    ).mean.shape == (0, 3)

    stack.save(tmp_path / "stack")
    for clone in (ts.load(tmp_path / "stack"), pickle.loads(pickle.dumps(stack))):
        close(clone.predict(**new).interval()[0], found.interval()[0], 1e-9)
        assert str(clone) == str(stack) and "Warning" not in str(stack)
    single = stack.to(torch.float32)
    close(single.predict(**new).mean, found.mean, 0.05)
    close(single.sample(5, **new).outcome.sum(2), 100, 1e-3)


def test_zeros_are_predicted_where_they_are_common():
    found = ts.fit(COORDS, GRAINS, X, family="composition").held_out
    close(found.cdf(0).mean(0), (GRAINS == 0).mean(), 0.07)
    assert found.log_prob(GRAINS).isfinite().all()


@both
def test_no_part_is_special_and_nor_is_the_whole(y):
    first, second = (ts.fit(COORDS, own, family="composition").predict(NEW) for own in (y, y.iloc[:, [2, 0, 1]] / 100))
    close(100 * second.mean, first.mean[:, [2, 0, 1]], 0.01)
    close(100 * second.interval()[1], first.interval()[1][:, [2, 0, 1]], 0.01)


def test_rounding_is_allowed_and_more_is_refused_by_row(forbid_work):
    rounded = TEXTURE.round()
    assert rounded.sum(axis=1).nunique() == 3
    close(ts.fit(COORDS, rounded, family="composition", candidates=ref.small_grid()).held_out.mean.sum(1), 100, 1e-9)
    forbid_work()
    is_bad = np.isin(np.arange(80), [3, 17])[:, None]
    for y, message in [
        (rounded + 2 * is_bad, r"sum to 100 in most rows, but to 105 in another, beyond rounding \(rows 3, 17"),
        (TEXTURE + 0.1 * is_bad, "rows 3, 17"),
        (TEXTURE + is_bad * [200, -200, 0], r"negative values \(rows 3, 17"),
        (TEXTURE.sand, "for one share, use 'logit'"),
    ]:
        with pytest.raises(ValueError, match=message):
            ts.fit(COORDS, y, family="composition")


def test_it_is_updated_frozen_and_fitted_in_single_precision():
    stack = ts.fit(COORDS[:70], TEXTURE[:70], family="composition")
    whole = ts.fit(COORDS, TEXTURE, family="composition", dtype=torch.float32).predict(NEW)
    close((stack.update(COORDS[70:], TEXTURE[70:]).predict(NEW).mean - whole.mean) / whole.stddev, 0, 0.3)
    close(stack.freeze()(torch.tensor(NEW))[0], stack.predict(NEW).mean, 1e-6)
    with pytest.raises(ValueError, match="sum to 100"):
        stack.update(COORDS[70:], TEXTURE[70:] / 100)


def test_a_layer_is_the_mean_of_its_depths():
    top = np.tile([0, 10, 30, 60], 20)
    y = 100 * softmax(
        np.log(SHARES[:20]).repeat(4, 0) + np.outer(top, [0, 0, 0.03]) + 0.1 * RNG.normal(size=(80, 3)), 1
    )
    stack = ts.fit(COORDS[:20].repeat(4, 0), y, depth=(top, np.tile([10, 30, 60, 100], 20)), family="composition")
    layer = stack.predict(NEW, depth=(0, 100)).mean
    close(layer.sum(1), 100, 1e-9)
    close(layer, torch.stack([stack.predict(NEW, depth=z).mean for z in range(2, 100, 4)]).mean(0), 0.5)


def test_a_part_that_is_nearly_always_zero_keeps_its_zeros_and_its_total():
    rng = np.random.default_rng(0)
    coords, chances, totals = rng.random((100, 2)), [], []
    for _ in range(3):
        field, gravel = np.sin(5 * coords[:, 0]), (rng.permutation(100) < 4) * rng.gamma(3, 0.4, 100)
        parts = np.c_[np.exp(field), rng.gamma(9, 0.1, 100), np.exp(-field), gravel]
        parts = 100 * parts / parts.sum(1, keepdims=True)
        with warnings.catch_warnings(action="ignore"):  # so few values may be errors
            found = ts.fit(coords, parts, family="composition").predict(rng.random((300, 2)))[:, 3]
        chances.append(found.cdf(0.0).mean().item())
        totals.append(found.mean.mean().item() / parts[:, 3].mean())
    assert np.mean(chances) > 0.8 and 0.7 < np.mean(totals) < 1.4


@pytest.mark.parametrize("rounded", [lambda x: 5 * np.round(x / 5), np.vectorize(lambda x: float(f"{x:.2g}"))])
def test_parts_may_be_rounded_to_fives_or_to_two_digits_and_are_scored_by_name(rounded):
    rng = np.random.default_rng(0)
    y = pd.DataFrame(rounded(100 * rng.dirichlet([5, 3, 1], 40)), columns=["sand", "silt", "clay"])
    held_out = ts.fit(rng.random((40, 2)), y, family="composition").held_out
    close(held_out.mean.sum(1), 100)
    assert ts.metrics.scores(held_out, y[["clay", "sand", "silt"]]) == ts.metrics.scores(held_out, y)


def test_a_part_at_two_neighbouring_sites_is_not_mapped_above_their_readings():
    """In these data, the two rows with gravel are too close to each other to pass for errors."""
    places, rng = np.random.default_rng(1), np.random.default_rng(2)
    coords, cells = places.random((100, 2)), places.random((400, 2))
    field = np.sin(6 * coords[:, 0]) * np.cos(4 * coords[:, 1]) + 0.2 * places.normal(size=100)
    silt, gravel = rng.gamma(9, 0.1, 100), (rng.random(100) < 0.04) * rng.gamma(3, 0.4, 100)
    parts = np.c_[np.exp(field), silt, np.exp(-field), gravel]
    parts = (100 * parts / parts.sum(1, keepdims=True)).round()
    with warnings.catch_warnings(action="ignore"):  # so few values may be errors
        found = ts.fit(coords, parts, family="composition").predict(cells).mean[:, 3]
    assert parts[:, 3].max() / 4 < found.max() < 1.2 * parts[:, 3].max()
