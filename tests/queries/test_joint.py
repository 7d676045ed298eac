"""The joint posterior, against the paper's lemma, SciPy's multivariate t, and the stack's own draws."""

from functools import partial

import numpy as np
import pyro
import pytest
import reference as ref
import torch
from pyro.infer import SVI, Trace_ELBO, autoguide
from reference import close, same
from scipy import special, stats

import torchstack as ts

COORDS, Y, X = ref.field(60)
NEW, _, NEW_X = ref.field(4, seed=1)
FITS = {
    "default": {"y": Y * (1 + 3 * COORDS[:, 0])},
    "vecchia": {"y": Y, "solver": ts.Vecchia(neighbors=5)},
    "several": {"y": np.c_[Y, np.sin(Y) - Y]},
    "gaps": {"y": np.c_[Y, np.where(np.arange(60) % 2, np.nan, np.sin(Y) - Y)], "gaps": True},
} | {name: ref.outcomes(Y)[name] for name in ("hurdle", "poisson", "boxcox")}


@pytest.mark.parametrize(("target", "rows"), [("latent", slice(2, 6)), ("outcome", slice(6, 10))])
def test_it_is_the_mixture_of_the_lemmas_multivariate_ts(target, rows):
    stack = ts.fit(COORDS, Y, X, candidates=ref.small_grid(), prior=ref.PRIOR)
    joint, weights, each = stack.posterior(NEW, NEW_X, target=target), ref.array(stack.weights), []
    for model in stack.candidates:
        kernel = partial(ref.matern, decay=model.kernel.decay.item(), nu=model.kernel.nu)
        df, loc, scale, _ = ref.lemma(
            COORDS, Y, ref.with_ones(X), NEW, ref.with_ones(NEW_X), kernel, model.noise_ratio.item()
        )
        each.append(stats.multivariate_t(loc[rows], scale[rows, rows], df))
    mean = weights @ [x.loc for x in each]
    second = sum(w * (x.shape * df / (df - 2) + np.outer(x.loc, x.loc)) for w, x in zip(weights, each, strict=True))
    assert joint.event_shape == (4,) and (weights > 0).sum() > 1
    close(joint.mean, mean, 1e-6)
    close(joint.covariance_matrix, second - np.outer(mean, mean), 1e-6)
    values = mean + np.random.default_rng(0).normal(size=(3, 4))
    close(joint.log_prob(values), special.logsumexp([x.logpdf(values) for x in each], 0, b=weights[:, None]), 1e-6)


def test_with_a_fixed_sill_it_is_scipys_normal():
    joint = ts.fit(COORDS, Y, candidates=ts.grid(decay=3, nu=0.5, noise_ratio=0.2, sill=2)).posterior(NEW)
    normal = stats.multivariate_normal(ref.array(joint.mean), ref.array(joint.covariance_matrix))
    close(joint.log_prob(Y[:4]), normal.logpdf(Y[:4]), 1e-8)


@pytest.mark.parametrize("case", FITS)
def test_it_has_the_predictions_moments_and_the_correlations_of_the_stacks_draws(case):
    stack, near = ts.fit(COORDS, X=X, **FITS[case]), 0.5 + 0.2 * NEW
    joint = stack.posterior(near, NEW_X, target="signal")
    same(joint, stack.predict(near, NEW_X, target="signal"))
    torch.manual_seed(0)
    deviation = ref.array(joint.stddev).ravel()
    for draws in (joint.sample([20_000]), stack.sample(20_000, near, NEW_X, seed=0).signal):
        error = np.cov(ref.array(draws.flatten(1)).T) - ref.array(joint.covariance_matrix)
        assert np.abs(error / np.outer(deviation, deviation)).max() < 0.12


def test_a_batch_of_site_sets_is_each_one_alone_and_has_gradients():
    stack = ts.fit(COORDS, Y, X, candidates=ref.small_grid())
    places, x = torch.tensor(NEW).view(2, 2, 2).requires_grad_(), torch.tensor(NEW_X).view(2, 2, 1)
    close(stack.posterior(places, x).covariance_matrix[1], stack.posterior(NEW[2:], NEW_X[2:]).covariance_matrix)

    def draw(places):
        torch.manual_seed(0)
        return stack.posterior(places, x).rsample([3])

    assert draw(places).shape == (3, 2, 2) and torch.autograd.gradcheck(draw, [places])


def test_repeated_sites_draw_alike_and_have_no_density():
    joint = ts.fit(COORDS, Y, candidates=ref.small_grid()).posterior(NEW[[0, 1, 0]], target="signal")
    close(*joint.sample([5])[:, [0, 2]].mT, 1e-6)
    with pytest.raises(ValueError, match="singular"):
        ts.JointPosterior(joint.weights, joint.df, joint.loc, 0 * joint.scale_matrix, [3]).log_prob(Y[:3])
    with pytest.raises(ValueError, match='pass target="signal"'):
        ts.fit(COORDS, np.exp(Y / 4), family="lognormal", candidates=ref.small_grid()).posterior(NEW)


@pytest.mark.host
def test_pyro_samples_predictions_and_conditions_a_posterior_as_the_normal_formulas_do():
    stack = ts.fit(COORDS, Y, candidates=ts.grid(decay=3, nu=1.5, noise_ratio=0.2, sill=2))
    joint, reading = stack.posterior(NEW[:2], target="signal"), torch.tensor(3.0, dtype=torch.float64)

    def model():
        field = pyro.sample("field", joint)
        pyro.sample("reading", pyro.distributions.Normal(field.sum(), 0.5), obs=reading)

    pyro.clear_param_store()
    pyro.set_rng_seed(0)
    guide = autoguide.AutoDelta(model)
    search = SVI(model, guide, pyro.optim.Adam({"lr": 0.05}), Trace_ELBO())
    for _ in range(300):
        search.step()
    gain = joint.covariance_matrix.sum(1) / (joint.covariance_matrix.sum() + 0.25)
    close(guide()["field"], joint.mean + gain * (reading - joint.mean.sum()), 1e-3)
    with pyro.plate("copies", 7):
        assert pyro.sample("each", stack.predict(NEW).to_event(1)).shape == (7, 4)
        assert pyro.sample("together", joint).shape == (7, 2)
