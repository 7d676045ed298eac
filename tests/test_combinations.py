"""Every family with every solver and structure, and the manual's table of what works with what."""

import warnings
from itertools import product
from pathlib import Path

import numpy as np
import pytest
import reference as ref
import torch
from reference import close, same
from scipy import stats

import torchstack as ts
from torchstack.distributions import levels

PLACES, Y, X = ref.field(36)
COORDS, TIME = PLACES[np.arange(36) % 18], np.arange(36) // 18 / 5
OUTCOMES = {"gaussian": {"family": "gaussian", "y": Y}} | ref.outcomes(Y)
FREE, FIXED = (ts.grid(decay=[3, 9], nu=0.5, noise_ratio=0.2, sill=sill) for sill in (None, 0.7))
NEED_A_SILL = "hurdle", "poisson", "binomial"


def twice(options):
    return options | {"y": np.c_[options["y"], options["y"][::-1]]}


def fit(options, **more):
    return ts.fit(COORDS, X=X, **{"candidates": FIXED if options["family"] in NEED_A_SILL else FREE} | options | more)


def blamed(name):
    return "censored" if "censored" in name else name


@pytest.mark.parametrize("name", OUTCOMES)
@pytest.mark.parametrize("solver", ref.SOLVERS, ids=["exact", "vecchia"])
def test_each_combination_predicts_samples_and_is_saved_or_is_refused_by_name(name, solver, tmp_path):
    for time, several, varying in product((None, TIME), (False, True), (None, [0])):
        options = (twice(OUTCOMES[name]) if several else OUTCOMES[name]) | {"time": time, "varying": varying}
        if several and name not in ("gaussian", "lognormal", "boxcox"):
            with pytest.raises(ValueError, match=f"2 columns, but .*{blamed(name)}.* takes one outcome"):
                fit(options, solver=solver)
            continue
        stack, new = fit(options, solver=solver), {"coords": PLACES[20:22], "X": X[20:22]}
        new["time"] = None if time is None else 0.1
        stack.save(tmp_path / "stack")
        loaded, prediction = ts.load(tmp_path / "stack"), stack.predict(**new)
        assert prediction.batch_shape == ((2, 2) if several else (2,))
        same(loaded.predict(**new), prediction, 1e-12)
        draws = loaded.sample(400, seed=0, **new).outcome
        close(draws, stack.sample(400, seed=0, **new).outcome, 1e-10)
        assert stats.kstest(levels(prediction.expand(draws.shape), draws).flatten(1)[:, -1], "uniform").pvalue > 1e-5


def nuts(options):
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # about so short a chain
        ts.mcmc.fit(COORDS, nu=0.5, num_samples=4, warmup_steps=0, num_chains=1, **options)


def head(options):
    options = dict(options)
    ts.nn.StackHead(FREE, family=options.pop("family")).loss(COORDS, **options)


ROWS = {
    "`time=`": lambda options: fit(options, time=TIME),
    "`varying=`": lambda options: fit(options, varying=[0]),
    "several outcomes": lambda options: fit(twice(options)),
    "the local sill": lambda options: fit(options, local_sill=True),
    "given candidates without `sill=`": lambda options: fit(options, candidates=FREE),
    "`prior=`": lambda options: fit(options, prior=ts.Prior(beta_cov=4)),
    "fitting in float32": lambda options: fit(options, dtype=torch.float32),
    "`condition`, `cross_validate`": lambda options: FIXED[0].condition(COORDS, **options),
    "`propose`": lambda options: ts.propose(COORDS, **options),
    "`mcmc.fit`": nuts,
    "`StackHead`": head,
}


def manuals_table():
    section = (Path(__file__).parents[1] / "docs" / "families.md").read_text().split("## What works with what")[1]
    lines = [line for line in section.split("##")[0].splitlines() if line.startswith("|")]
    (_, *columns), _, *rows = ([cell.strip() for cell in line.split("|")[1:-1]] for line in lines)
    names = [column.strip("`=").split(", ") for column in columns]
    return {
        row: {name: cell for group, cell in zip(names, cells, strict=True) for name in group} for row, *cells in rows
    }


@pytest.mark.parametrize(("row", "cells"), manuals_table().items(), ids=manuals_table())
def test_the_manuals_table_is_true(row, cells):
    assert len(cells) == 8
    for name, cell in cells.items():
        if cell != "no":
            ROWS[row](OUTCOMES[name])
            continue
        options = OUTCOMES[name]
        if row == "`mcmc.fit`":  # it has no keywords for the sizes of counts
            options = {key: value for key, value in options.items() if key not in ("trials", "exposure")}
        with pytest.raises((ValueError, TypeError), match=name):
            ROWS[row](options)
