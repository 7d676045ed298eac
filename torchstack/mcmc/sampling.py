"""The NUTS baseline, from its arguments to a stack."""

import threading
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import nn
from torch.distributions import Distribution

from ..api import MCMCFit, read_job
from ..conjugate import Prior, check_repeats
from ..diagnostics import findings_of_data, wrong_total
from ..families import check_takes, find_family, gaussian_or_count_families
from ..findings import refuse_or_warn, warn
from ..inputs import Request, as_count, refuse_several
from ..models import Sampled
from ..runtime.batching import progress_bar, require_memory, showing
from ..runtime.modes import full_precision, recording_gradients
from ..runtime.tensors import constant, snapshot
from ..runtime.threads import one_numpy_thread
from ..solvers import Exact, Solver, read_solver
from ..stacking import Job, pose
from .as_stack import assemble_counts, assemble_gaussian
from .chains import Lengths, laplace, run_chains
from .latent import LatentTarget
from .target import Target

_ONE_AT_A_TIME = threading.Lock()  # Pyro's handlers and the global generator are the whole process's
_SAMPLES, _BUDGET = 500, 6
MOST_COUNTS = 2000  # rows; each gradient costs their cube, and a default run takes hours here


@full_precision()
def fit(
    coords: Any,
    y: Any,
    X: Any = None,
    *,
    family: str = "gaussian",
    trials: Any = None,
    exposure: Any = None,
    bounds: tuple[float, float] | None = None,
    prior: Prior | None = None,
    decay: Distribution | float | None = None,
    nu: Distribution | float | None = None,
    nugget: Distribution | float | None = None,
    num_samples: int | None = None,
    warmup_steps: int = 200,
    num_chains: int = 2,
    intercept: bool = True,
    solver: Solver | None = None,
    lonlat: bool | None = None,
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
            Or, for up to 2,000 rows, "poisson", "binomial" or "negbin".
        trials: As in `torchstack.fit`.
        exposure: As in `torchstack.fit`.
        bounds: As in `torchstack.fit`.
        prior: For β and the sill. For counts, the root of the sill is by default half normal.
        decay: A Pyro distribution, or a number to fix it. Default: LogNormal(log(10 / largest distance), 1.5).
        nu: A Pyro distribution, or a number to fix it. Default: Uniform(0.25, 2).
        nugget: A Pyro ``InverseGamma``, the family for which the sill integrates out. Default: shape 0.1, and
            rate 10⁻⁴ times the least-squares residual variance. For Poisson and binomial counts, any distribution or a
            number; by default its root is half normal.
        num_samples: The draws kept from each chain. By default 500, and the chains may then take up to six times their
            steps to converge. If it is given, they take just those steps.
        warmup_steps: The draws discarded from each chain.
        num_chains: They run one after another.

    Example:
        >>> result = ts.mcmc.fit(coords, y, X, nu=0.5)  # doctest: +SKIP
        >>> result.draws["decay"].shape  # doctest: +SKIP
        torch.Size([2, 500])
    """
    request = Request(**{name: x for name, x in locals().items() if name in Request.__dataclass_fields__})
    lengths = Lengths(
        kept=as_count(_SAMPLES if num_samples is None else num_samples, "num_samples", 4),
        budget=_BUDGET if num_samples is None else 1,
        chains=as_count(num_chains, "num_chains"),
        warmup=as_count(warmup_steps, "warmup_steps", 0),
    )
    # Pyro makes its tensors on the default device, and draws from the global generator. A device context slows
    # every operation, so it is entered only if it is needed.
    on_host = nullcontext() if torch.empty(0).is_cpu else torch.device("cpu")
    with showing(progress), _ONE_AT_A_TIME, recording_gradients(), on_host, torch.random.fork_rng(devices=[]):
        job = constant(_read(request))
        torch.default_generator.manual_seed(int(seed))
        sample = _sample_counts if job.family.counts else _sample_gaussian
        model = sample(job, (decay, nu, nugget), lengths)
    warn(wrong_total(model) if job.family.counts else None)
    return MCMCFit(model)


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


def _read(request: Request) -> Job:
    check_takes("mcmc.fit", gaussian_or_count_families(), find_family(request.family).name, "use fit")
    job = read_job(replace(request, trend="linear"))
    refuse_several(job.data.y, "mcmc.fit")
    job.data.refuse_averages("mcmc.fit", "use torchstack.fit")
    if job.family.counts:
        _check_size(job, request.solver)
    elif job.family.start(job.data).pseudo:
        raise ValueError("mcmc.fit cannot take so many values on the bounds, which need an iteration; use fit")
    refuse_or_warn(*findings_of_data(job.family, job.data, gaps=False))
    # The draws are the candidates, so nothing is chosen as it would be for proposals.
    solver = read_solver(request.solver)
    recipe = replace(
        job.recipe, proposes=False, has_proposals=False, method="mcmc", folds="loo", local_sill=False, solver=solver
    )
    return replace(job, recipe=recipe)


def _check_size(job: Job, solver: Solver | None) -> None:
    n = len(job.data.y)
    way_out = "sum the rows that share a site and covariates, take a subset, or use torchstack.fit"
    if n > MOST_COUNTS:
        raise ValueError(f"for counts, mcmc.fit takes at most {MOST_COUNTS:,} rows, but there are {n:,}; {way_out}")
    if not isinstance(solver, Exact | None):
        raise ValueError("for counts, mcmc.fit samples the whole field with the exact solver; leave solver out")
    require_memory(160 * n**2, job.data.y.device, f"NUTS on {n:,} counts", way_out)


def _sample_gaussian(job: Job, priors: tuple[Any, ...], lengths: Lengths) -> Sampled:
    """Under the family's member, such as a power, whose posterior has the highest mode."""
    jobs = list(pose(job).members().values())
    targets = [Target(each.problem, *priors) for each in jobs]
    with progress_bar(lengths.chains * (lengths.warmup + lengths.kept), "NUTS") as bar:
        modes = [laplace(target.energy, target.starts()) for target in targets]
        energies = [
            target.energy(mode.numpy())[0] - float(each.family.log_jacobian(each.data.readings))
            for each, target, (mode, _) in zip(jobs, targets, modes, strict=True)
        ]
        best = int(np.argmin(energies))
        points, divergences = run_chains(targets[best].energy, *modes[best], lengths, bar)
    return assemble_gaussian(jobs[best], targets[best], points, divergences)


@one_numpy_thread()
def _sample_counts(job: Job, priors: tuple[Any, ...], lengths: Lengths) -> Sampled:
    given = job.recipe.prior
    of_trend = Prior(given.beta_mean, given.beta_cov)
    problem = pose(replace(job, recipe=replace(job.recipe, prior=of_trend))).problem
    check_repeats(replace(problem.working, known_noise=None))
    target = LatentTarget(job.family, problem, given, *priors)
    with progress_bar(lengths.chains * (lengths.warmup + lengths.kept), "NUTS") as bar:
        centre, root = laplace(target.energy, [target.settle(of_trend)])
        points, divergences = run_chains(target.energy, centre, root, lengths, bar, latent=sum(target.sizes))
    return assemble_counts(job, target, points, divergences)
