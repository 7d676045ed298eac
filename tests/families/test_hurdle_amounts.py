"""A hurdle's lognormal and gamma amounts, and its exposure."""

import pickle

import numpy as np
import pandas as pd
import pytest
import reference as ref
import torch
from reference import close, same
from scipy import stats

import torchstack as ts
from torchstack import distributions as d
from torchstack.families.dispersed import GammaMixture

RNG = np.random.default_rng(0)
COORDS = RNG.random((400, 2))
LEVEL = 20 * np.exp(0.6 * np.sin(5 * COORDS[:, 0]) * np.cos(4 * COORDS[:, 1]))
PRESENT = RNG.random(400) < 0.6
NOISES = {"gamma": RNG.gamma(0.5, 2, 400), "lognormal": RNG.lognormal(-0.72, 1.2, 400)}
BETWEEN = LEVEL * PRESENT * RNG.gamma(1, 1, 400) * RNG.lognormal(0, 0.8, 400)
HOURS, NEW = RNG.uniform(0.5, 9, 400), RNG.random((6, 2))


@pytest.fixture(scope="module")
def stack():
    found = ts.fit(COORDS, BETWEEN, family="hurdle")
    assert list(found.parts["amount"].parts) == ["lognormal", "gamma"]
    return found


@pytest.mark.parametrize("noise", NOISES)
def test_the_amounts_score_nearly_as_under_their_own_family_and_the_total_is_right(noise):
    y = LEVEL * PRESENT * NOISES[noise]
    stack = ts.fit(COORDS, y, family="hurdle")
    own = ts.fit(COORDS[PRESENT], y[PRESENT], family=noise).held_out.log_prob(y[PRESENT]).mean()
    assert stack.parts["amount"].held_out.log_prob(y[PRESENT]).mean() > own - 0.01
    assert abs(stack.predict(COORDS + 0.01).mean.sum() / y.sum() - 1) < 0.1


@pytest.mark.parametrize("seed", range(5))
def test_a_lognormal_part_cannot_spoil_the_total_of_a_few_gamma_amounts(seed):
    y = np.random.default_rng(seed).gamma(0.4, size=30)
    amount = ts.fit(COORDS[:30], y, family="hurdle").parts["amount"]
    gamma = ts.fit(COORDS[:30], y, family="gamma")
    assert abs(amount.held_out.mean.sum() / y.sum() - 1) < abs(gamma.held_out.mean.sum() / y.sum() - 1) + 0.0301


def test_a_blend_of_types_is_the_weighted_sum_of_scipys_distributions():
    one, certain = torch.ones(1).double(), torch.full((1,), 1e12).double()
    parts = [
        d.WarpedMixture(d.Log(1e9 * one), one, certain, one, one),
        GammaMixture(one, 2 * one, one / 1e6, one / 4),
    ]
    ours = d.blend(torch.tensor([0.25, 0.75]).double(), parts)
    first, second = stats.lognorm(1, scale=np.e), stats.gamma(0.25, scale=4 * np.e**2)
    x, q = np.geomspace(1e-9, 100, 9), np.array([1e-4, 0.1, 0.5, 0.999])
    close(ours.log_prob(x), np.log(first.pdf(x) / 4 + 0.75 * second.pdf(x)), 1e-5)
    close(ours.cdf(x), first.cdf(x) / 4 + 0.75 * second.cdf(x), 1e-6)
    close(first.cdf(ours.quantiles(q)) / 4 + 0.75 * second.cdf(ours.quantiles(q)), q, 1e-6)
    close(ours.mean, first.mean() / 4 + 0.75 * second.mean())
    close(ours.variance + ours.mean**2, first.moment(2) / 4 + 0.75 * second.moment(2), 1e-6)


def test_the_amounts_are_the_two_families_own_fits_in_their_shares(stack):
    amount, y = stack.parts["amount"], BETWEEN[PRESENT]
    fits = list(amount.parts.values())
    same(amount.held_out, ts.fit(COORDS[PRESENT], y, family="lognormal").held_out, 1e-4)
    chance, below = stack.parts["presence"].predict(NEW).mean, torch.stack([fit.predict(NEW).cdf(15) for fit in fits])
    close(stack.predict(NEW).cdf(15), 1 - chance * (1 - amount.shares @ below))
    close(stack.weights, torch.cat([share * fit.weights for share, fit in zip(amount.shares, fits, strict=True)]))
    assert len(stack.candidates) == len(stack.weights) == len(stack.log_marginal_likelihood)
    assert set(stack.tables()["candidates"]["family"]) == {"lognormal", "gamma"} and "gamma (weight" in str(stack)


def test_draws_name_their_candidate_and_follow_the_prediction(stack):
    draws = stack.sample(4000, NEW, seed=0)
    close(draws.candidate.bincount(minlength=len(stack.weights)) / 4000, stack.weights, 0.025)
    for column in d.levels(stack.predict(NEW).expand((4000, 6)), draws.outcome).mT:
        assert stats.kstest(column, "uniform").pvalue > 1e-4


def test_it_survives_files_pickles_and_export(stack, tmp_path):
    stack.save(tmp_path / "stack")
    for clone in (ts.load(tmp_path / "stack"), pickle.loads(pickle.dumps(stack))):
        same(clone.predict(NEW), stack.predict(NEW), 1e-12)
        assert str(clone) == str(stack)
    amount = stack.parts["amount"]
    likelihood = amount.to_arviz(500).log_likelihood.y.values.reshape(2000, -1).T
    close(-np.log(np.exp(-likelihood).mean(1)).mean(), amount.held_out.log_prob(BETWEEN[PRESENT]).mean(), 0.005)


def test_joining_keeps_each_rows_own_types(stack):
    amount = stack.parts["amount"]
    pieces = [fit.predict(NEW[:k]) for k, fit in enumerate([amount, *amount.parts.values()], 1)]
    close(d.join(pieces).icdf(0.8), torch.cat([piece.icdf(0.8) for piece in pieces]), 1e-6)


def test_relative_noise_widens_both_kinds_of_amount(stack):
    for part in stack.parts["amount"].parts.values():
        assert (part.predict(NEW, relative_noise=4).stddev > 1.3 * part.predict(NEW).stddev).all()


def test_with_given_kernels_amounts_are_in_proportion_to_their_exposure():
    candidates = ts.grid(decay=[3, 9], nu=0.5, noise_ratio=1, sill=0.3)
    plain, ours = (
        ts.fit(COORDS, BETWEEN * hours, family="hurdle", exposure=hours, candidates=candidates) for hours in (1, HOURS)
    )
    hours = torch.tensor(HOURS[:6])
    found, unit = ours.predict(NEW, exposure=hours), plain.predict(NEW)
    close(found.quantiles([0.1, 0.9]), hours * unit.quantiles([0.1, 0.9]), 1e-5)
    close(found.mean, hours * unit.mean, 1e-5)
    close(ours.predict(NEW, target="response").mean, plain.predict(NEW, target="response").mean, 1e-5)
    close(
        ours.held_out.log_prob(BETWEEN * HOURS),
        plain.held_out.log_prob(BETWEEN) - torch.tensor(PRESENT * np.log(HOURS)),
        1e-5,
    )
    close(ours.sample(3, seed=0).outcome, plain.sample(3, seed=0).outcome * torch.tensor(HOURS), 1e-4)


def test_validation_keeps_the_exposure():
    y, options = (BETWEEN * HOURS)[:120], {"family": "hurdle"}
    found = ts.fit(COORDS[:120], y, exposure=HOURS[:120], **options).validate(np.arange(120) // 60)
    refit = ts.fit(COORDS[60:120], y[60:], exposure=HOURS[60:120], **options)
    same(found[:60], refit.predict(COORDS[:60], exposure=HOURS[:60]), 1e-5)


def test_given_candidates_have_lognormal_amounts_alone():
    models = ts.grid(decay=3, nu=0.5, noise_ratio=1, sill=0.3)
    assert "The amounts are lognormal." in str(ts.fit(COORDS, BETWEEN, family="hurdle", candidates=models))


def test_equal_amounts_are_predicted_as_such():
    coords, y, _ = ref.field(80)
    close(ts.fit(coords, 5.0 * (y > 0), family="hurdle").parts["amount"].predict(NEW).mean, 5, 1e-3)


@pytest.mark.filterwarnings("ignore:the held-out means")
def test_a_class_with_one_catch_is_fitted_though_its_held_out_mean_is_infinite():
    rng = np.random.default_rng(17)
    coords, bottom = rng.random((120, 2)), rng.choice(["sand", "mud", "silt"], 120)
    catch = rng.gamma(3, size=120) * np.exp(np.sin(5 * coords[:, 0])) * (rng.random(120) < 0.6)
    bottom[:15], catch[:15], catch[0] = "rock", 0, 1.3
    covariates = pd.DataFrame({"bottom": bottom})
    found = ts.fit(coords, catch, covariates, family="hurdle").predict(coords, covariates)
    assert 0.8 < found.mean.sum() / catch.sum() < 1.25
