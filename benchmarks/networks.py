"""The head with no options on real covariates, against its targets. See docs/benchmarks.md."""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from common import main, report
from covariates import folder, predict_fold
from torch import nn

import torchstack as ts

BATCH, STEPS = 256, 2000


def train_and_predict(table: pd.DataFrame, outcome: str, covariates: list[str], fold: int, steps: int, device: str):
    """One fold's prediction from the others, and its true values."""
    X = pd.get_dummies(table[covariates], dtype=float)
    test = torch.tensor((table.fold == fold).to_numpy(), device=device)
    coords, y, X = (torch.tensor(x.to_numpy(float), device=device) for x in (table[["x", "y"]], table[outcome], X))
    X = ((X - X[~test].mean(0)) / X[~test].std(0).clamp(min=1e-9)).float()
    torch.manual_seed(0)
    network = nn.Sequential(nn.Linear(X.shape[1], 64), nn.SiLU(), nn.Linear(64, 64), nn.SiLU(), nn.Linear(64, 8))
    head, optimizer = ts.nn.StackHead(), torch.optim.AdamW(network.to(device).parameters(), 0.003)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    seen, batches = (~test).nonzero()[:, 0], ts.nn.NeighborBatches(coords[~test], BATCH)
    while schedule.last_epoch < steps:
        for rows in (seen[batch] for batch in list(batches)[: steps - schedule.last_epoch]):
            optimizer.zero_grad()
            head.loss(coords[rows], y[rows], network(X[rows])).backward()
            optimizer.step()
            schedule.step()
    with torch.no_grad(), warnings.catch_warnings(action="ignore"):  # of the real data's wild values
        return head.condition(coords[seen], y[seen], network(X[seen]))(coords[test], network(X[test])), y[test]


def king(arguments: argparse.Namespace) -> None:
    table = pd.read_csv(folder(arguments, "covariates") / "king.csv")
    job = table, "value", list(table.columns[4:]), 0
    found = train_and_predict(*job, STEPS, arguments.device)
    report("CRPS of the default fit", ts.metrics.crps(*predict_fold(*job, device=arguments.device)).item())
    report("CRPS", ts.metrics.crps(*found).item(), high=0.0863)
    report("coverage", ts.metrics.coverage(*found).item())


def spectra(arguments: argparse.Namespace) -> None:
    table, covered = pd.read_csv(folder(arguments, "limesoda") / "H.138.csv.gz"), []
    covariates = [x for x in table.columns[3:] if not x.endswith("_target")]
    for outcome in (x for x in table if x.endswith("_target")):
        folds = [train_and_predict(table, outcome, covariates, k, 60, arguments.device) for k in table.fold.unique()]
        covered.append(sum(ts.metrics.coverage(*fold).item() * len(fold[1]) for fold in folds) / len(table))
        report(f"{outcome}: coverage", covered[-1])
    report("coverage", np.mean(covered), low=0.92)


if __name__ == "__main__":
    main(__doc__, [king, spectra], data={"type": Path, "help": "the folder that holds covariates/ and limesoda/"})
