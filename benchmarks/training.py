"""What a training script pays: a step through the head, and a GPU's launches and waits."""

import argparse
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path

import gpytorch
import torch
from common import main, medians, report
from torch import nn

import torchstack as ts

BATCH, FEATURES = 256, 16
KERNELS = [(nu, 0.05 * 1.5**j) for nu in (0.5, 1.5) for j in range(8)]  # ν and the lengthscale
RELEASE_2 = {  # the launches and synchronisations of its default fit, which must not rise
    (300, ""): (831, 88),
    (300, " with a local sill"): (933, 88),
    (1000, ""): (5056, 182),
    (1000, " with a local sill"): (3693, 161),
}


class ExactHead(gpytorch.models.ExactGP):
    """The same model for one kernel: a linear trend in the features, and a Matérn field."""

    def __init__(self, nu: float, lengthscale: float, trained: bool) -> None:
        super().__init__(None, None, gpytorch.likelihoods.GaussianLikelihood())
        self.trend = gpytorch.means.LinearMean(FEATURES)
        self.kernel = gpytorch.kernels.ScaleKernel(gpytorch.kernels.MaternKernel(nu))
        self.kernel.base_kernel.lengthscale = lengthscale
        self.requires_grad_(trained).trend.requires_grad_()

    def loss(self, coords: torch.Tensor, y: torch.Tensor, features: torch.Tensor) -> torch.Tensor:
        prior = gpytorch.distributions.MultivariateNormal(self.trend(features), self.kernel(coords))
        return -gpytorch.mlls.ExactMarginalLogLikelihood(self.likelihood, self)(prior, y)


def stepper(
    head: nn.Module, dtype: torch.dtype, device: str, family: str = "gaussian", batch: int = BATCH
) -> Callable[[], torch.Tensor]:
    """One step of Adam for a small network and its head. It returns the loss."""
    setting = ts.experiments.Setting(decay=8, nu=1, nugget=0.1, coefficients=[0, 1, 1, 1])
    coords, y, X = (x.to(device, dtype) for x in ts.experiments.simulate(setting, batch, num_test=0).train)
    torch.manual_seed(0)
    if family != "gaussian":
        y = torch.bernoulli(y.sigmoid()) if family == "binomial" else torch.poisson((y / 2).exp())
    network = nn.Sequential(nn.Linear(3, 64), nn.ReLU(), nn.Linear(64, FEATURES))
    optimizer = torch.optim.Adam(nn.ModuleList([network, head]).to(device, dtype).parameters())

    def step() -> torch.Tensor:
        optimizer.zero_grad()
        loss = head.loss(coords, y, network(X))
        loss.backward()
        optimizer.step()
        return loss.detach()

    return step


def head(arguments: argparse.Namespace) -> None:
    """Sixteen distinct kernels. GPyTorch computes in the network's type, and the head always in float64."""
    for dtype in (torch.float32, torch.float64):
        jobs = {}
        for kind, trained in (("frozen", False), ("trained", True)):
            candidates = [ts.ConjugateGP(ts.Matern(nu, lengthscale=length), 0.2) for nu, length in KERNELS]
            jobs[f"our {kind}"] = stepper(ts.nn.StackHead(candidates).requires_grad_(trained), dtype, arguments.device)
            steps = [stepper(ExactHead(*kernel, trained), dtype, "cpu") for kernel in KERNELS]
            jobs[f"their {kind}"] = lambda steps=steps: [step() for step in steps]
        seconds = medians(jobs, 60)
        print(f"  {dtype}, ms:", {name: round(1000 * x) for name, x in seconds.items()})
        # The first pair is each as it comes: stacking chooses among kernels where GPyTorch trains them.
        for ours, theirs in (("frozen", "trained"), ("trained", "trained"), ("frozen", "frozen")):
            report(f"our {ours} over their {theirs}", seconds[f"our {ours}"] / seconds[f"their {theirs}"], high=0.5)


def counts(arguments: argparse.Namespace) -> None:
    """The same sixteen kernels, for each family of counts beside the Gaussian."""
    for kind, trained in (("frozen", False), ("trained", True)):
        jobs = {}
        for family in ("gaussian", "poisson", "binomial", "negbin"):
            sill = None if family == "gaussian" else 1.0
            candidates = [ts.ConjugateGP(ts.Matern(nu, lengthscale=length), 0.2, sill=sill) for nu, length in KERNELS]
            layer = ts.nn.StackHead(candidates, family=family).requires_grad_(trained)
            jobs[family] = stepper(layer, torch.float32, arguments.device, family)
        seconds = medians(jobs, 40)
        for family in list(jobs)[1:]:
            name = f"{kind} kernels, {family} over the Gaussian's {1000 * seconds['gaussian']:.0f} ms"
            report(name, seconds[family] / seconds["gaussian"], high=3)


def small_tasks(count: int, device: str) -> tuple[torch.Tensor, torch.Tensor, nn.ModuleList]:
    """Noisy waves at 100 sites each, and sixteen candidates."""
    random = torch.Generator().manual_seed(0)
    coords, noise = torch.rand(count, 100, 2, generator=random), torch.randn(count, 100, generator=random)
    y = (coords * 12 * torch.rand(count, 1, 2, generator=random)).sum(2).sin() + 0.3 * noise
    candidates = ts.grid(decay=[2, 5, 12, 30], nu=[0.5, 1.5], noise_ratio=[0.1, 1])
    return coords.to(device, torch.float64), y.to(device, torch.float64), candidates


def many(arguments: argparse.Namespace) -> None:
    coords, y, candidates = small_tasks(500, arguments.device)
    jobs = {
        "batch": lambda: ts.fit_many(coords, y, candidates=candidates),
        "loop": lambda: [ts.fit(*task, candidates=candidates) for task in zip(coords, y, strict=True)],
    }
    seconds = medians(jobs, 1)
    report(f"500 tasks: time over the loop's {seconds['loop']:.1f} s", seconds["batch"] / seconds["loop"], high=1 / 3)


def update(arguments: argparse.Namespace) -> None:
    """Each job ends with a prediction, so that no work is put off."""
    coords, y, X = (x.to(arguments.device) for x in ts.experiments.simulate("simulation1", 2010, num_test=0).train)
    for solver in (None, ts.Exact()):
        stack = ts.fit(coords[:2000], y[:2000], X[:2000], solver=solver)
        stack.predict(coords[:5], X[:5])
        jobs = {
            "update": partial(stack.update, coords[2000:], y[2000:], X[2000:]),
            "refit": partial(ts.fit, coords, y, X, solver=solver),
        }
        seconds = medians({name: lambda job=job: job().predict(coords[:5], X[:5]) for name, job in jobs.items()}, 3)
        name = f"{stack.solver}: ten readings on 2,000, over a refit's {seconds['refit']:.2f} s"
        report(name, seconds["update"] / seconds["refit"], high=0.1)


def launches(arguments: argparse.Namespace) -> None:
    """Counted on the tests' pretend device. They are no measure of a GPU's speed."""
    sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
    from pretend_gpu import DEVICE, pretend_gpu

    def count(name: str, job, most: tuple[float, float] = (torch.inf, torch.inf)):
        counts.clear()
        result = job()
        for kind, high in zip(("launches", "synchronisations"), most, strict=True):
            report(f"{name}, {kind}", counts[kind], high=high)
        return result

    for n in (300, 1000):
        (coords, y, X), (new, _, new_X), _, _ = ts.experiments.simulate("simulation1", n + 100)
        rough = y * (3 * coords[:, 0]).exp()  # the local sill then has few degrees of freedom, which cost more
        with pretend_gpu() as counts:
            for label, values in (("", y), (" with a local sill", rough)):
                most = RELEASE_2[n, label]
                fit = count(f"n = {n}, fit{label}", lambda: ts.fit(coords, values, X, device=DEVICE), most)  # noqa: B023
                count(f"n = {n}, interval{label}", fit.predict(new, new_X).interval, (397, 12))
    for tasks in (10, 100, 500):
        with pretend_gpu() as counts:
            coords, y, candidates = small_tasks(tasks, "cpu")
            count(f"{tasks} tasks", partial(ts.fit_many, coords, y, candidates=candidates, device=DEVICE))


if __name__ == "__main__":
    main(__doc__, [head, counts, many, update, launches])
