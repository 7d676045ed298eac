"""Where CUDA's routines have limits or habits that the CPU's lack, at the sizes that meet them."""

import os
from tempfile import TemporaryDirectory

import numpy as np
import reference as ref
import torch
import torch.distributed as dist
from common import medians
from fields import waves
from torch import Tensor

import torchstack as ts
from torchstack.distributions import BinomialMixture, PoissonMixture, draw_gamma
from torchstack.inputs import Sites
from torchstack.runtime.batching import batch_size
from torchstack.runtime.tensors import snapshot
from torchstack.solvers.exact import dense
from torchstack.solvers.vecchia import local

from .agreement import HOST, compare


def the_largest_batch_of_small_matrices(device: torch.device) -> str:
    """As many as Vecchia ever sends to one call. A sample of them, with the last, is solved again on the CPU."""
    count, kernel, ratios = local.rows_per_batch(20, device), ts.Matern(1.5, decay=30), torch.arange(1, 5).double() / 9
    coords = torch.from_numpy(waves(count + 20)[0])
    problem = [kernel] * 4, ratios, Sites(coords, coords[:, :0], torch.ones_like(coords[:, 0]))
    index, some = torch.arange(count)[:, None] + torch.arange(21), torch.linspace(0, count - 1, 500).long()
    found = local.krige_locally(*snapshot((*problem, index), device))
    expected = local.krige_locally(*problem, index[some])
    assert found[2].all(), "a factorisation failed"
    return f"{4 * count:,} matrices; {compare([x[:, some] for x in found[:2]], expected[:2])}"


def very_many_right_hand_sides(device: torch.device) -> str:
    coords, y = waves(40)
    targets, found, expected = np.full((600_000, 2), 0.4), [], []
    for solver in (ts.Exact(), ts.Vecchia(neighbors=1)):
        stack = ts.fit(coords, y, candidates=ts.grid(decay=3, nu=0.5, noise_ratio=[0.01, 1]), solver=solver)
        found.append(stack.to(device).predict(targets).stddev)
        expected.append(stack.predict(targets[:1]).stddev.expand(len(targets)))
    return compare(found, expected)


def _covariances(count: int, n: int, device: torch.device) -> Tensor:
    line = torch.linspace(0, 9, n, dtype=torch.float64, device=device)
    K = (line - line[:, None]).abs_().neg_().exp_().repeat(count, 1, 1)
    K.diagonal(dim1=1, dim2=2).add_(torch.arange(1, count + 1, device=device)[:, None])
    return K


def factors_in_place_ignore_the_unset_half(device: torch.device) -> str:
    found, expected = [], []
    for count, n in ((1, 30), (64, 30), (1, 1500), (16, 300), (2, 1500)):  # each library has a routine for each kind
        K = _covariances(count, n, device)
        expected.append(torch.from_numpy(np.linalg.cholesky(K.cpu().numpy())).mT)
        K += torch.full_like(K, torch.nan).tril_(-1)
        assert dense.factorise_(K).all(), f"{count} matrices of {n} rows failed"
        found.append(K)
    return compare(found, expected)


def the_times_of_three_ways_to_factorise(device: torch.device) -> str:
    """It reports and does not judge, since the faster way depends on the card."""
    ratios = []
    for n in (256, 800, 2500, 10_000) if device != HOST else (256, 800):
        K = _covariances(min(batch_size(8 * n * n, device), 64), n, device)
        jobs = {
            "ours": lambda K=K: dense.factorise_(K.clone()),
            "batched": lambda K=K: torch.linalg.cholesky_ex(K.mT),
            "a loop": lambda K=K: [torch.linalg.cholesky_ex(one.mT) for one in K],
        }
        times = ", ".join(f"{name} {1000 * seconds:.3g}" for name, seconds in medians(jobs, 1).items())
        ratios.append(f"\n{'':12}{len(K)} of {n:,} rows, in ms: {times}")
    return "".join(ratios)


def _fit_and_draw(device: torch.device, **options: object) -> list[Tensor]:
    """With many terms for each sum: neighbours, repeated sites, overlapping tiles and groups."""
    coords, y = waves(4000)
    stack = ts.fit(coords[np.arange(4000) % 3500], y, device=device, **options)
    cells = waves(9000)[0]
    prediction, totals = stack.predict(cells), stack.totals(cells, by=cells[:, 0] > 0.5, num_draws=4, seed=0)
    draws = stack.sample(4, cells, seed=0).outcome
    return [stack.weights, stack.held_out.mean, prediction.mean, prediction.stddev, draws, totals.mean, totals.stddev]


def a_seed_repeats(device: torch.device) -> str:
    first, second = _fit_and_draw(device), _fit_and_draw(device)
    torch.testing.assert_close(first, second, rtol=0, atol=0)
    return "a fit, its map, its draws and its totals are the same to the last bit"


def deterministic_mode(device: torch.device) -> str:
    """Torch then refuses some operations, and fills unset memory with NaN."""
    options = {"family": "student", "candidates": ref.small_grid()[:2]}
    expected = _fit_and_draw(device, **options)
    torch.use_deterministic_algorithms(True)
    try:
        return compare(_fit_and_draw(device, **options), expected)
    finally:
        torch.use_deterministic_algorithms(False)


def draws_have_the_right_moments(device: torch.device) -> str:
    """The device's own generator, at every size of count. The errors are in standard errors."""
    generator, count, errors = torch.Generator(device).manual_seed(0), 200_000, {}
    for size in (0.3, 30, 300, 1e4, 1e7, 3e9, 1e10, 1e14):
        sizes = torch.full((count,), size, dtype=torch.float64, device=device)
        trials, zero = sizes.ceil(), torch.zeros_like(sizes)
        standardised = {
            "Poisson": (PoissonMixture.draw(zero, sizes, generator) - sizes) / sizes.sqrt(),
            "gamma": (draw_gamma(sizes, generator) - sizes) / sizes.sqrt(),
            "binomial": (BinomialMixture.draw(zero - 1, trials, generator) - trials / (1 + np.e))
            / (trials * np.e / (1 + np.e) ** 2).sqrt(),
        }
        for name, z in standardised.items():
            errors[f"the mean of a {name} of size {size:g}"] = z.mean().abs().item() * count**0.5
            squares = z.square()
            errors[f"its variance, {name} {size:g}"] = ((squares.mean() - 1).abs() / squares.std()).item() * count**0.5
    wrong = {name: round(error, 1) for name, error in errors.items() if not error < 5}
    assert not wrong, wrong
    return f"{len(errors)} means and variances, within {max(errors.values()):.1f} standard errors"


def reduced_precision_changes_nothing(device: torch.device) -> str:
    coords, y = waves(600)

    def predict() -> list[Tensor]:
        stack = ts.fit(coords, y, candidates=ref.small_grid(), device=device, dtype=torch.float32)
        return [stack.predict(coords + 0.01).mean]

    expected = predict()
    torch.set_float32_matmul_precision("medium")
    try:
        with torch.autocast(device.type):
            return f"under TF32 and autocast, float32 {compare(predict(), expected)}"
    finally:
        torch.set_float32_matmul_precision("highest")


def a_process_group(device: torch.device) -> str:
    """One rank, on loopback. NCCL takes only tensors that are on a GPU, and NumPy's input is not."""
    backend, (coords, y), results = dist.get_default_backend_for_device(device), waves(300), []
    for name in ("GLOO_SOCKET_IFNAME", "NCCL_SOCKET_IFNAME"):
        os.environ.setdefault(name, "lo")
    with TemporaryDirectory() as folder:
        dist.init_process_group(backend, init_method=f"file://{folder}/rendezvous", rank=0, world_size=1)
        try:
            for where, group in ((None, None), (device, dist.group.WORLD), (None, dist.group.WORLD)):
                stack = ts.fit(coords, y, solver=ts.Vecchia(), device=where, group=group)
                results.append(stack.predict(coords + 0.01, group=group).stddev)
        finally:
            dist.destroy_process_group()
    return f"under {backend}, {compare(results[1:], 2 * results[:1])}"


PROBES = [
    the_largest_batch_of_small_matrices,
    very_many_right_hand_sides,
    factors_in_place_ignore_the_unset_half,
    the_times_of_three_ways_to_factorise,
    a_seed_repeats,
    deterministic_mode,
    draws_have_the_right_moments,
    reduced_precision_changes_nothing,
    a_process_group,
]
