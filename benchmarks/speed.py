"""Speed and memory of the parts."""

import argparse
import os
import tempfile
import warnings

import gpytorch
import torch
import torch.distributed as dist
from common import in_new_process, main, medians, report, sklearn_gp, timed
from floors import floor_of

import torchstack as ts
from torchstack import experiments

PAPER = experiments.paper_options("simulation1")
OPTIONS = {"candidates": PAPER["candidates"], "prior": PAPER["prior"]}


def simulated(n: int, device: str) -> list[torch.Tensor]:
    return [x.to(device) for x in experiments.simulate("simulation1", n, num_test=0).train]


def wavy(n: int, device: str) -> tuple[torch.Tensor, torch.Tensor]:
    """Data that costs nothing to make, so that it does not count in the peak memory."""
    generator = torch.Generator().manual_seed(0)
    coords = torch.rand(n, 2, dtype=torch.float64, generator=generator)
    return coords.to(device), ((9 * coords).sin().sum(1) + torch.randn(n, generator=generator)).to(device)


def gpytorch_leave_one_out(coords: torch.Tensor, y: torch.Tensor) -> None:
    """GPyTorch has no ν = 1 or 1.75, so all 64 use its cheaper ν = 1.5."""
    likelihood = gpytorch.likelihoods.GaussianLikelihood().to(coords)
    kernel = gpytorch.kernels.MaternKernel(1.5).to(coords)
    objective = gpytorch.mlls.LeaveOneOutPseudoLikelihood(likelihood, gpytorch.models.GP())
    for candidate in PAPER["candidates"]:
        kernel.lengthscale, likelihood.noise = candidate.kernel.lengthscale.item(), candidate.noise_ratio.item()
        objective(gpytorch.distributions.MultivariateNormal(torch.zeros_like(y), kernel(coords)), y)


def refit_per_fold(coords: torch.Tensor, y: torch.Tensor, X: torch.Tensor) -> None:
    """The paper's Algorithm 1, for the held-out means only, with our kernel evaluation."""
    X, labels = torch.cat([torch.ones_like(X), X], 1), torch.arange(len(y), device=y.device) % 10
    for first in range(0, 64, 4):
        R = PAPER["candidates"][first].kernel(coords).to_dense()
        for out in (labels == fold for fold in range(10)):
            inverse = torch.cholesky_inverse(torch.linalg.cholesky(R[~out][:, ~out]))
            design = torch.cat([X[~out], torch.eye(len(inverse)).to(X)], 1)
            gram, prior = design.T @ design, torch.block_diag(torch.eye(2).to(X) / 4, inverse)
            W = torch.cat([X[out], R[out][:, ~out] @ inverse], 1)
            for candidate in PAPER["candidates"][first : first + 4]:
                factor = torch.linalg.cholesky(gram / candidate.noise_ratio + prior)
                W @ torch.cholesky_solve((y[~out] @ design)[:, None] / candidate.noise_ratio, factor)


@torch.no_grad()
def core(arguments: argparse.Namespace) -> None:
    coords, y, X = simulated(800, arguments.device)
    K = ts.Matern(1, decay=7)(coords).to_dense() + torch.eye(800).to(coords)

    def factorise() -> None:
        for _ in range(64):
            torch.linalg.cholesky(K)

    jobs = {
        "cholesky": factorise,
        "leave-one-out": lambda: ts.fit(coords, y, X, **OPTIONS),
        "10-fold": lambda: ts.fit(coords, y, X, folds=10, **OPTIONS),
    }
    seconds = medians(jobs, 15)
    report("64 Cholesky factorisations, seconds", seconds["cholesky"])
    for name, target in (("leave-one-out", 2.2), ("10-fold", 3.5)):
        report(f"{name} fit over that", seconds[name] / seconds["cholesky"], high=target)
    report("share of the floor, leave-one-out", floor_of(jobs["leave-one-out"]) / seconds["leave-one-out"])
    peers = {"GPyTorch": lambda: gpytorch_leave_one_out(coords, y), "refit": lambda: refit_per_fold(coords, y, X)}
    seconds = medians({"cholesky": factorise, **peers}, 3)
    for name in peers:
        report(f"{name} over that", seconds[name] / seconds["cholesky"])


def default(arguments: argparse.Namespace) -> None:
    coords, y, X = simulated(800, arguments.device)
    plain = coords.cpu().numpy(), (y - 2 * X[:, 0]).cpu().numpy()  # scikit-learn's GP has no trend
    with warnings.catch_warnings(action="ignore"):
        seconds = medians({"ours": lambda: ts.fit(coords, y, X), "sklearn": lambda: sklearn_gp(*plain)}, 5)
    report("default fit, seconds", seconds["ours"])
    report("over one scikit-learn fit", seconds["ours"] / seconds["sklearn"], high=3)


def nuts(arguments: argparse.Namespace) -> None:
    """The paper's priors and the default chains at n = 200, beside the stack."""
    data = simulated(200, arguments.device)
    stacking = medians({"fit": lambda: ts.fit(*data, folds=10, **OPTIONS)}, 5)["fit"]
    result, seconds = timed(lambda: ts.mcmc.fit(*data, prior=PAPER["prior"], **PAPER["nuts"]))
    size = min(x.min().item() for x in result.diagnostics["effective_sample_size"].values())
    report(f"effective samples a second ({size:.0f} in {seconds:.0f} s)", size / seconds)
    report(f"time over the stack's {stacking:.2f} s", seconds / stacking)


def gradient(arguments: argparse.Namespace) -> None:
    coords, y, X = simulated(800, arguments.device)
    candidates = ts.grid(decay=[3, 14], nu=[0.5, 1], noise_ratio=[0.16, 0.66, 1.5, 6.4]).requires_grad_()
    coords.requires_grad_()

    def score() -> torch.Tensor:
        return ts.stack_densities(ts.cross_validate(candidates, coords, y, X).log_prob(y[:, None])).objective

    seconds = medians({"forward": torch.no_grad()(score), "both": lambda: score().backward()}, 9)
    report("forward and backward over a forward pass with no graph", seconds["both"] / seconds["forward"], high=5)


def float32(arguments: argparse.Namespace) -> None:
    (coords, y, X), (new_coords, _, new_X), _, _ = experiments.simulate("simulation1", 1800, num_test=1000)
    cases = {"the paper's grid": PAPER["candidates"], "smooth": ts.grid(decay=7, nu=2.5, noise_ratio=1e-3)}
    for name, candidates in cases.items():
        jobs = {
            str(dtype): lambda dtype=dtype, candidates=candidates: ts.fit(
                coords, y, X, candidates=candidates, device=arguments.device, dtype=dtype
            )
            for dtype in (torch.float64, torch.float32)
        }
        double, single = (job().predict(new_coords, new_X) for job in jobs.values())
        report(
            f"{name}: largest error of the mean, in sd",
            ((single.mean - double.mean) / double.stddev).abs().max().item(),
        )
        report(f"{name}: largest relative error of the sd", (single.stddev / double.stddev - 1).abs().max().item())
        seconds = medians(jobs, 5)
        report(f"{name}: speed-up", seconds["torch.float64"] / seconds["torch.float32"])


def _large_fit(device: str) -> None:
    ts.fit(*wavy(8000, device), solver=ts.Exact(), **OPTIONS).predict(wavy(100, device)[0])


def _many_targets(device: str) -> None:
    ts.fit(*wavy(800, device), **OPTIONS).predict(wavy(10**6, device)[0]).interval(0.95)


def memory(arguments: argparse.Namespace) -> None:
    for name, job, limit in (("n = 8,000", _large_fit, 4), ("a million targets, with intervals", _many_targets, 2)):
        _, seconds, peak = in_new_process(job, arguments.device)
        report(f"{name} ({seconds:.0f} s), GiB", peak, high=limit)


def _rank(rank: int, rendezvous: str, device: str) -> None:
    torch.set_num_threads(1)
    dist.init_process_group("gloo", init_method=f"file://{rendezvous}", rank=rank, world_size=2)
    coords, y = wavy(3000, f"cuda:{rank % torch.cuda.device_count()}" if device == "cuda" else device)
    candidates = ts.grid(decay=[3, 14], nu=[0.5, 1], noise_ratio=[0.16, 0.66, 1.5, 6.4])

    def alone() -> None:
        if rank == 0:
            ts.fit(coords, y, candidates=candidates)
        dist.barrier()

    seconds = medians(
        {"one": alone, "two": lambda: ts.fit(coords, y, candidates=candidates, group=dist.group.WORLD)}, 3
    )
    if rank == 0:
        report("two one-thread ranks against one, n = 3,000", seconds["one"] / seconds["two"], low=1.7)
    dist.destroy_process_group()


def ranks(arguments: argparse.Namespace) -> None:
    os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo")
    with tempfile.TemporaryDirectory() as folder:
        torch.multiprocessing.spawn(_rank, (f"{folder}/rendezvous", arguments.device), nprocs=2)


if __name__ == "__main__":
    main(__doc__, [core, default, nuts, gradient, float32, memory, ranks])
