"""Chains on energies whose distributions are known."""

import io

import numpy as np
import pytest
import torch
from tqdm import tqdm

from torchstack.mcmc import chains


def run(energy, lengths):
    torch.manual_seed(0)
    with tqdm(file=io.StringIO()) as bar:
        return *chains.run_chains(energy, torch.zeros(1).double(), torch.eye(1).double(), lengths, bar), bar.n


def normal(x):
    return x @ x / 2, x


def cliff(x):
    """A normal with an edge, where every step size diverges."""
    return x @ x / 2 + 1e6 * (x[0] < -0.5), x


def test_chains_that_are_too_short_sample_on_and_are_thinned():
    points, diverged, steps = run(normal, chains.Lengths(chains=2, warmup=30, kept=50, budget=20))
    assert points.shape == (2, 50, 1) and not diverged.any() and 2 * 130 <= steps < 2 * 20 * 80
    assert abs(points.mean()) < 0.35 and points.std() == pytest.approx(1, abs=0.25)


@pytest.mark.parametrize(("budget", "starts"), [(1, 1), (2, 2), (6, 3)])
def test_chains_that_diverge_start_again_within_their_budget_and_say_where(budget, starts):
    with np.errstate(all="ignore"):
        _, diverged, steps = run(cliff, chains.Lengths(chains=1, warmup=0, kept=30, budget=budget))
    assert steps == 30 * starts and diverged.shape == (1, 30) and diverged.any()
