"""Run the chains, and turn their draws into a stack."""

import math
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from pyro.infer import NUTS
from pyro.ops import stats
from scipy.optimize import minimize
from torch import Tensor, nn
from torch.distributions import Distribution
from tqdm.auto import tqdm

from ..candidates import ConjugateGP, read_candidates
from ..conjugate import Prior, posterior, score
from ..families import conjugate_families, find_family
from ..fitting import Job, Posed, Request, pose, read_job, warn_of_data
from ..inputs import as_count, check_option, refuse_several, warn
from ..kernels import Matern
from ..models import Sampled
from ..runtime.batching import progress_bar
from ..runtime.modes import full_precision, recording_gradients
from ..runtime.tensors import constant, snapshot
from ..solvers import Solver, read_solver
from ..stack import MCMCFit
from ..stack.notes import describe_diagnostics
from .target import Target


@full_precision()
def fit(
    coords: Any,
    y: Any,
    X: Any = None,
    *,
    family: str = "gaussian",
    bounds: tuple[float, float] | None = None,
    prior: Prior | None = None,
    decay: Distribution | float | None = None,
    nu: Distribution | float | None = None,
    nugget: Distribution | None = None,
    num_samples: int = 500,
    warmup_steps: int = 200,
    num_chains: int = 2,
    intercept: bool = True,
    solver: Solver | None = None,
    lonlat: bool = False,
    relative_noise: Any = None,
    device: torch.device | str | None = None,
    seed: int = 0,
    progress: bool | None = None,
) -> MCMCFit:
    """Sample the full Bayesian Matérn model. Poor diagnostics warn. Other arguments are those of `torchstack.fit`.

    Args:
        coords: ``[n, d]``.
        y: ``[n]``.
        X: ``[n, p]``.
        family: "gaussian", "lognormal", "logit", or "boxcox", which takes the power with the highest posterior mode.
        bounds: As in `torchstack.fit`.
        prior: For β and the sill.
        decay: A Pyro distribution, or a number to fix it. Default: LogNormal(log(10 / largest distance), 1.5).
        nu: A Pyro distribution, or a number to fix it. Default: Uniform(0.25, 2).
        nugget: A Pyro ``InverseGamma``, the family for which the sill integrates out. Default: shape 0.1, and
            rate 10⁻⁴ times the least-squares residual variance.
        num_samples: The draws kept from each chain.
        warmup_steps: The draws discarded from each chain.
        num_chains: They run one after another.

    Example:
        >>> result = ts.mcmc.fit(coords, y, X, nu=0.5)  # doctest: +SKIP
        >>> result.draws["decay"].shape  # doctest: +SKIP
        torch.Size([2, 500])
    """
    request = Request(
        coords=coords,
        y=y,
        X=X,
        family=family,
        bounds=bounds,
        prior=prior,
        intercept=intercept,
        solver=solver,
        lonlat=lonlat,
        relative_noise=relative_noise,
        device=device,
        seed=seed,
    )
    check_option(progress, "progress", (None, True, False))
    num_samples, num_chains = as_count(num_samples, "num_samples", 4), as_count(num_chains, "num_chains")
    warmup_steps = as_count(warmup_steps, "warmup_steps", 0)
    # Pyro makes its tensors on the default device, and draws from the global generator. A device context slows
    # every operation, so it is entered only if it is needed.
    on_host = nullcontext() if torch.get_default_device().type == "cpu" else torch.device("cpu")
    with recording_gradients(), on_host, torch.random.fork_rng(devices=[]):
        options = [(job, Target(problem, decay, nu, nugget)) for job, problem in constant(_problems(request))]
        torch.default_generator.manual_seed(int(seed))
        with progress_bar(num_chains * (warmup_steps + num_samples), "NUTS", progress) as bar:
            job, target, centre, root = _likeliest(options)
            chains = [_run_chain(target, centre, root, warmup_steps, num_samples, bar) for _ in range(num_chains)]
        draws = target.constrain(torch.stack([points for points, _ in chains]))
        return _assemble(job, target, draws, sum(count for _, count in chains), progress)


def draw_candidates(result: MCMCFit, count: int = 64, *, seed: int = 0) -> nn.ModuleList:
    """Choose draws at random, without replacement, as candidates for `torchstack.fit`.

    Example:
        >>> stack = ts.fit(coords, y, X, candidates=ts.mcmc.draw_candidates(result))  # doctest: +SKIP
    """
    if not isinstance(result, MCMCFit):
        raise TypeError(f"result must come from torchstack.mcmc.fit; got {type(result).__name__}")
    if as_count(count, "count") > len(result.candidates):
        raise ValueError(f"count is {count}, but there are only {len(result.candidates)} draws")
    chosen = np.random.default_rng(as_count(seed, "seed", 0)).choice(len(result.candidates), count, replace=False)
    return snapshot(nn.ModuleList(result.candidates[g] for g in chosen))


def _problems(request: Request) -> list[Posed]:
    """The problem under each of the family's alternatives, such as its powers."""
    if find_family(request.family).iterated:
        raise ValueError(f"mcmc.fit takes the families {conjugate_families()}, but not {request.family!r}; use fit")
    job = read_job(request)
    refuse_several(job.data.y, "mcmc.fit")
    if job.data.pseudo:
        raise ValueError("mcmc.fit cannot take so many values on the bounds, which need an iteration; use fit")
    warn_of_data(job)
    # The draws are the candidates, so nothing is chosen as it would be for proposals.
    solver = read_solver(request.solver)
    recipe = replace(job.recipe, proposes=False, method="mcmc", folds="loo", local_sill=False, solver=solver)
    families = job.family.alternatives(job.data.readings).values()
    return [pose(replace(job, recipe=recipe, family=family, data=family.start(job.data))) for family in families]


def _likeliest(options: list[tuple[Job, Target]]) -> tuple[Job, Target, Tensor, Tensor]:
    """The option whose posterior has the highest mode, with its `_laplace`."""
    found = [(job, target, *_laplace(target)) for job, target in options]
    energies = [
        target.energy(mode.numpy())[0] - float(job.family.log_jacobian(job.data.readings))
        for job, target, mode, _ in found
    ]
    return found[int(np.argmin(energies))]


def _laplace(target: Target) -> tuple[Tensor, Tensor]:
    """The mode and a root of the covariance there. Chains that start in these coordinates need little warm-up."""
    start = min(target.starts(), key=lambda point: target.energy(point)[0])
    level = target.energy(start)[0]
    if not math.isfinite(level):
        raise ValueError("K cannot be factorised near the priors' medians; check the priors for decay and nu")

    def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
        energy, gradient = target.energy(x)
        return min(energy - level, 1e10), gradient

    bounds = [(x - 12, x + 12) for x in start.tolist()]
    mode = minimize(objective, start, jac=True, method="L-BFGS-B", bounds=bounds, options={"maxiter": 40}).x
    hessian = np.array([(objective(mode + h)[1] - objective(mode - h)[1]) / 0.02 for h in 0.01 * np.eye(len(mode))])
    values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
    return torch.from_numpy(mode), torch.from_numpy(vectors / np.sqrt(values.clip(0.25)))


def _run_chain(target: Target, centre: Tensor, root: Tensor, warmup: int, count: int, bar: tqdm) -> tuple[Tensor, int]:
    """The unconstrained draws ``[count, k]``, and the number of divergences after warm-up."""

    def potential(state: dict[str, Tensor]) -> Tensor:
        point = state["point"]
        energy, gradient = target.energy((centre + root @ point.detach()).numpy())
        slope = gradient @ root.numpy()
        return point @ torch.from_numpy(slope) + (energy - point.detach().numpy() @ slope)  # Pyro asks autograd

    state = {"point": 1.5 * torch.randn_like(centre)}  # overdispersed, so that R-hat can tell
    while not potential(state).isfinite():
        state["point"] /= 2
    kernel = NUTS(potential_fn=potential, full_mass=True, max_plate_nesting=0)
    kernel.initial_params = state
    kernel.setup(warmup)
    points = []
    for _ in range(warmup + count):
        state = kernel.sample(state)
        points.append(state["point"].detach())
        bar.update()
    return centre + torch.stack(points[warmup:]) @ root.mT, len(kernel.diagnostics()["divergences"])


@torch.no_grad()
def _assemble(job: Job, target: Target, draws: dict[str, Tensor], divergences: int, progress: bool | None) -> MCMCFit:
    """Make each draw a candidate, and draw its sill and coefficients exactly."""
    family, data, shape = job.family, job.data, draws["decay"].shape
    triples = zip(*(draws[name].flatten().tolist() for name in ("decay", "nu", "noise_ratio")), strict=True)
    models = read_candidates([ConjugateGP(Matern(nu, decay=decay), ratio) for decay, nu, ratio in triples], data)
    draws = snapshot(draws, data.y.device)
    regression = replace(target.problem.regression, rate=target.rate(draws["noise_ratio"].flatten()))
    problem = replace(target.problem, regression=regression)
    scores = score(problem, models, progress=progress)

    generator = torch.Generator(data.y.device).manual_seed(int(torch.randint(2**62, ())))
    each = posterior.update(regression, scores.gram, len(data.y), regression.rates(len(models)))
    root = posterior.draw_covariance(each.shape, each.rate.sqrt()[..., None], generator)
    sill, u = root.square().flatten(), posterior.draw_coefficients(each, root, generator)
    draws["sill"] = sill.view(shape)
    draws["nugget"] = draws["sill"] * draws["noise_ratio"]
    draws["coefficients"] = regression.coefficients(u)[..., 0].unflatten(0, shape)
    sampled = {name: x.cpu() for name, x in draws.items() if name not in target.fixed and x.numel()}
    checks = {"r_hat": stats.split_gelman_rubin, "effective_sample_size": stats.effective_sample_size}
    diagnostics: dict[str, Any] = {
        key: {name: check(x) for name, x in sampled.items()} for key, check in checks.items()
    }
    diagnostics["divergences"] = divergences
    for problem_text in describe_diagnostics(diagnostics):
        warn(problem_text)

    # The draws have seen y_i. Dividing by its density under each gives the posterior that has not.
    noisy = scores.held_out(scores.ok)
    held_out = family.outcome(noisy, (-noisy.each().log_prob(data.y[:, None])).softmax(1), data.readings)
    model = Sampled(
        recipe=job.recipe,
        family=family,
        problem=problem,
        candidates=models,
        weights=scores.ok.to(sill) / scores.ok.sum(),
        method="mcmc",
        gap=sill.new_zeros(()),
        gram=scores.gram,
        held_out=held_out,
        log_marginal_likelihood=scores.log_marginal + family.log_jacobian(data.readings),
        draws=draws,
        diagnostics=diagnostics,
    )
    return MCMCFit(model)
