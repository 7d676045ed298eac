"""Turn the chains' draws into a stack, in which each draw is a candidate."""

from dataclasses import replace
from typing import Any

import torch
from pyro.ops import stats
from torch import Tensor

from ..candidates import Candidates, ConjugateGP, read_candidates
from ..conjugate import Problem, Scores, none_factorised, posterior, score, score_together
from ..diagnostics import findings_of_chains
from ..distributions import Mixture
from ..distributions.pointwise import component_log_likelihoods
from ..families import Family
from ..findings import warn
from ..kernels import Matern
from ..models import Member, Sampled
from ..runtime.batching import progress_bar
from ..runtime.tensors import concatenate, snapshot
from ..stacking import Job
from .latent import LatentTarget
from .target import Target


@torch.no_grad()
def assemble_gaussian(job: Job, target: Target, points: Tensor, divergences: Tensor) -> Sampled:
    """Each draw's sill and coefficients are drawn exactly."""
    family, working, draws = job.family, target.problem.working, target.constrain(points)
    triples = zip(*(draws[name].flatten().tolist() for name in ("decay", "nu", "noise_ratio")), strict=True)
    models = read_candidates([ConjugateGP(Matern(nu, decay=decay), ratio) for decay, nu, ratio in triples], job.data)
    draws = snapshot(draws, working.values.device)
    regression = replace(target.problem.regression, rate=target.rate(draws["noise_ratio"].flatten()))
    problem = replace(target.problem, regression=regression)
    scores = score(problem, models)
    scores = scores._replace(log_marginal=scores.log_marginal + family.log_jacobian(working.readings))

    sill, coefficients = _draw_parameters(problem, scores, points.shape[:2])
    draws |= {"sill": sill, "nugget": sill * draws["noise_ratio"], "coefficients": coefficients}
    noisy = scores.held_out(scores.ok)
    held_out = family.outcome(noisy, _without_own_row(noisy.each().log_prob(working.values[:, None])), working.readings)
    return _as_model(job, family, problem, models, scores, held_out, draws, set(target.priors.fixed), divergences)


@torch.no_grad()
def assemble_counts(job: Job, target: LatentTarget, points: Tensor, divergences: Tensor) -> Sampled:
    """Given its η, a draw is a Gaussian problem with η as the outcome. The working values are their mean."""
    working, draws = target.problem.working, target.parameters(points)
    models = read_candidates(target.candidates(draws), job.data)
    draws = snapshot(draws, working.values.device)
    signals, evidence = map(torch.stack, zip(*map(target.signal, points.flatten(0, 1).numpy()), strict=True))
    regression = target.problem.regression.with_sills(draws["sill"].flatten())
    regression = replace(regression, own_outcomes=signals - working.sites.X @ regression.origin)
    problem = replace(
        target.problem, working=replace(working, values=signals.mean(0), known_noise=None), regression=regression
    )

    system, rates, each = problem.bind(), regression.rates(len(models)), []
    with progress_bar(len(models), "candidates") as bar:
        for g, model in enumerate(models):
            own = replace(regression, columns=regression.columns_for(g))
            alone = replace(problem, working=replace(problem.working, values=signals[g]), regression=own)
            each.append(score_together(alone, system, None, [model.kernel], model.noise_ratio[None], rates[g, None]))
            bar.update()
    scores = concatenate(each)
    if not scores.ok.any():
        raise none_factorised(models)
    scores = scores._replace(log_marginal=evidence.where(scores.ok, -torch.inf))

    draws["coefficients"] = _draw_parameters(problem, scores, points.shape[:2])[1]
    fixed = set(target.priors.fixed)
    of_draws: Any = job.family
    if "shape" in draws:
        fixed |= {"nugget", "noise_ratio"}
        of_draws = replace(of_draws, shape=draws["shape"].flatten())
        job = replace(job, family=replace(of_draws, shape=draws["shape"].median().item()))
    # Each row's own η is integrated out, which tames the importance weights.
    noisy, family = scores.held_out(scores.ok), of_draws.for_candidates(scores.ok)
    alike = family.outcome(noisy, noisy.loc.new_ones(1), working.readings)
    weights = _without_own_row(component_log_likelihoods(alike, working.readings.y).mT)
    held_out = family.outcome(noisy, weights, working.readings)
    return _as_model(job, of_draws, problem, models, scores, held_out, draws, fixed, divergences)


def _without_own_row(log_likelihoods: Tensor) -> Tensor:
    """The draws have seen y_i. Dividing by its ``[n, draws]`` density under each gives the posterior that has not."""
    return (-log_likelihoods).softmax(1)


def _draw_parameters(problem: Problem, scores: Scores, shape: torch.Size) -> tuple[Tensor, Tensor]:
    """σ² and β, one for each draw."""
    regression, y = problem.regression, problem.working.values
    generator = torch.Generator(y.device).manual_seed(int(torch.randint(2**62, ())))
    each = posterior.update(regression, scores.gram, len(y), regression.rates(len(scores.ok)))
    root = posterior.draw_covariance(each.shape, each.rate.sqrt()[..., None], generator)
    u = posterior.draw_coefficients(each, root, generator)
    return root.square().view(shape), regression.coefficients(u)[..., 0].unflatten(0, shape)


def _as_model(
    job: Job,
    family: Family,
    problem: Problem,
    models: Candidates,
    scores: Scores,
    held_out: Mixture,
    draws: dict[str, Tensor],
    fixed: set[str],
    divergences: Tensor,
) -> Sampled:
    sampled = {name: x.cpu() for name, x in draws.items() if name not in fixed and x.numel()}
    checks = {"r_hat": stats.split_gelman_rubin, "effective_sample_size": stats.effective_sample_size}
    diagnostics: dict[str, Any] = {
        key: {name: check(x) for name, x in sampled.items()} for key, check in checks.items()
    }
    diagnostics |= {"divergences": int(divergences.sum()), "diverging": divergences > 0}
    warn(*findings_of_chains(diagnostics))
    member = Member(
        family=family,
        problem=problem,
        candidates=models,
        weights=scores.ok.to(scores.gram) / scores.ok.sum(),
        gap=scores.gram.new_zeros(()),
        gram=scores.gram,
        held_out=held_out,
        log_marginal_likelihood=scores.log_marginal,
    )
    return Sampled.alone(member, job.recipe, "mcmc", family=job.family, draws=draws, diagnostics=diagnostics)
