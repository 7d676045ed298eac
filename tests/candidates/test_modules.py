"""Candidates follow GPyTorch's conventions."""

import pickle
from functools import partial

import gpytorch
import numpy as np
import pytest
import reference as ref
import torch
from gpytorch.constraints import GreaterThan, Interval
from gpytorch.priors import GammaPrior, LogNormalPrior
from reference import close, same
from scipy import stats

import torchstack as ts

COORDS, Y, X = ref.field()


def constrained(kernel=None):
    kernel = kernel or ts.Matern(
        1.5, lengthscale=0.3, lengthscale_constraint=Interval(0.25, 0.35), lengthscale_prior=GammaPrior(3.0, 6.0)
    )
    return ts.ConjugateGP(kernel, 0.7, noise_ratio_constraint=GreaterThan(0.5), noise_ratio_prior=LogNormalPrior(0, 1))


@pytest.mark.parametrize("sill", [None, 2.5])
def test_calling_one_gives_its_prior(sill):
    prior = ts.ConjugateGP(ts.Matern(1.25, decay=4), 0.1, sill=sill)(COORDS)
    covariance = (sill or 1) * ref.matern(COORDS, COORDS, 4, 1.25)
    assert isinstance(prior, gpytorch.distributions.MultivariateNormal)
    close(prior.covariance_matrix, covariance)
    close(prior.log_prob(torch.from_numpy(Y)), stats.multivariate_normal(np.zeros(40), covariance).logpdf(Y), 1e-6)


def test_training_keeps_within_the_constraints_and_a_fit_takes_the_values(tmp_path):
    model = constrained().requires_grad_()
    optimizer = torch.optim.Adam(model.parameters(), 1)
    for _ in range(15):
        optimizer.zero_grad()
        (-model.condition(COORDS, Y, X).log_marginal_likelihood).backward()
        optimizer.step()
    assert 0.5 < model.noise_ratio < 0.51 and 0.25 < model.kernel.lengthscale < 0.35
    plain = ts.ConjugateGP(ts.Matern(1.5, decay=model.kernel.decay.item()), model.noise_ratio.item())
    ts.fit(COORDS, Y, X, candidates=[model]).save(tmp_path / "stack")
    for given in (None, [filled := constrained()]):
        same(ts.load(tmp_path / "stack", candidates=given).held_out, plain.condition(COORDS, Y, X).held_out)
    close(filled.noise_ratio, model.noise_ratio)
    close(filled.kernel.decay, model.kernel.decay)


def test_gpytorchs_own_methods_work():
    model = pickle.loads(pickle.dumps(constrained()))
    assert [name for name, *_ in model.named_priors()] == ["noise_ratio_prior", "kernel.lengthscale_prior"]
    assert all(constraint is not None for *_, constraint in model.named_parameters_and_constraints())
    model.initialize(**{"noise_ratio": 2.0, "kernel.lengthscale": 0.26})
    close([model.noise_ratio.item(), model.kernel.lengthscale.item()], [2, 0.26], 1e-6)
    with pytest.raises(ValueError, match="not inside its constraint"):
        model.noise_ratio = 0.1
    fixed = ts.grid(decay=3, nu=0.5, noise_ratio=1, sill=1)[0]
    fixed.register_prior("sill_prior", gpytorch.priors.UniformPrior(5.0, 6.0), "sill")
    fixed.sample_from_prior("sill_prior")
    fixed.kernel.register_constraint("raw_decay", Interval(7, 8))
    assert 5 < fixed.sill < 6 and 7 < fixed.kernel.decay < 8


def test_the_heads_loss_adds_the_priors_as_gpytorchs_marginal_likelihood_does():
    plain = ts.ConjugateGP(ts.Matern(1.5, lengthscale=0.3), 0.7)
    first, second = (ts.nn.StackHead([model]).loss(COORDS, Y, X) for model in (constrained(), plain))
    close(40 * (second - first), stats.gamma(3, scale=1 / 6).logpdf(0.3) + stats.lognorm(1).logpdf(0.7), 1e-5)


@pytest.mark.filterwarnings("ignore:.*gap")
@pytest.mark.parametrize("options", [{"candidates": ref.small_grid()}, {}, {"method": "means"}])
def test_fit_optimises_the_logits_with_any_optimiser(options):
    made = []

    def optimizer(parameters):
        made.append(parameters[0].shape)
        return partial(torch.optim.Adam, lr=0.1)(parameters)

    ours, newton = (ts.fit(COORDS, Y, X, optimizer=x, **options) for x in (optimizer, None))
    assert made and not ours.weights.equal(newton.weights)
    same(ours.held_out, newton.held_out, 0.03)
