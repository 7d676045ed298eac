"""What the three examples share: a small network, its training loop, and the report."""

from collections.abc import Callable
from itertools import combinations

import pandas as pd
import torch
from torch import Tensor, nn
from torch.distributions import Distribution

import torchstack as ts

REPLICATES = 5
BATCH = 256

Trial = Callable[[int], tuple[dict[str, Distribution], Tensor]]


def network(inputs: int, outputs: int) -> nn.Sequential:
    layers = nn.Linear(inputs, 32), nn.Tanh(), nn.Linear(32, 32), nn.Tanh(), nn.Linear(32, outputs)
    return nn.Sequential(*layers)


def train(module: nn.Module, loss: Callable[[Tensor], Tensor], rows: Tensor, steps: int, decay: float = 0.0) -> None:
    """`loss` takes a minibatch of the rows."""
    optimizer = torch.optim.Adam(module.parameters(), lr=0.01, weight_decay=decay)
    for _ in range(steps):
        optimizer.zero_grad()
        loss(rows[torch.randperm(len(rows))[:BATCH]]).backward()
        optimizer.step()
    module.requires_grad_(False)


def survey(seed: int) -> tuple[tuple[Tensor, ...], tuple[Tensor, ...]]:
    """500 training and 1,000 test sites: a spatial field, plus a curved effect of three covariates."""
    setting = ts.experiments.Setting(decay=8, nu=1, nugget=0.1, coefficients=[0, 0, 0, 0])
    parts = ts.experiments.simulate(setting, 1500, num_test=1000, seed=seed)[:2]
    curved = ((coords, y + (2 * X[:, 0]).sin() + X[:, 1] * X[:, 2].tanh(), X) for coords, y, X in parts)
    return tuple(tuple(x.float() for x in part) for part in curved)


def report(trial: Trial) -> None:
    """Print the mean test scores, and how often each later method beat each earlier one."""
    rows = {}
    for seed in range(REPLICATES):
        torch.manual_seed(seed)
        predictions, truth = trial(seed)
        rows |= {(name, seed): ts.metrics.scores(prediction, truth) for name, prediction in predictions.items()}
    table = pd.DataFrame(rows).T[["rmse", "crps", "mean_log_density", "coverage"]]
    print(table.groupby(level=0, sort=False).mean().round(3).to_string())
    for old, new in combinations(predictions, 2):
        wins = (table.crps[new] < table.crps[old]).sum()
        print(f"{new!r} has a better CRPS than {old!r} on {wins} of {REPLICATES} data sets")
