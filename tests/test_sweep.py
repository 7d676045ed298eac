"""A quick part of ``python -m benchmarks.sweep``: each case once, on a survey of 100 rows."""

import sys
from pathlib import Path

import numpy as np
import pytest

import torchstack as ts

sys.path.insert(0, str(Path(__file__).parents[1]))
from benchmarks.sweep import cases, checks  # noqa: E402

EACH = list(enumerate(cases.CASES))


@pytest.mark.slow
def test_totals_and_their_intervals_are_right_and_draws_match_the_predictions():
    found = {str(case): checks.check(case, 1000 * position + 1) for position, case in EACH}
    for name, fit in found.items():
        assert 0.5 < fit["total"] < 2 and fit["mean in its interval"] and fit["draws"] < 0.04, (name, fit)
    assert np.mean([abs(fit["total"] - 1) > 0.25 for fit in found.values()]) < 0.1
    assert np.mean([fit["totals cover"] for fit in found.values()]) > 0.85


@pytest.mark.slow
@pytest.mark.parametrize(("position", "case"), EACH[1::4], ids=str)
def test_neither_the_order_of_the_rows_nor_the_axes_matter(position, case):
    assert checks.largest_shift(case, 1000 * position + 1) < 0.02


@pytest.mark.parametrize("turn", [[[1, 0], [0, 1]], [[0.8, 0.6], [-0.6, 0.8]], [[0, 1], [1, 0]]])
def test_under_vecchia_neither_the_order_of_the_rows_nor_a_turn_or_a_mirror_matters(turn):
    world = cases.World(3, clustered=False)
    coords, y, order = world.coords[:600], cases.stretched(world).y[:600], world.rng.permutation(600)
    first, second = ts.fit(coords, y), ts.fit(coords[order] @ turn, y[order])
    first, second = first.predict(world.coords[-50:]), second.predict(world.coords[-50:] @ turn)
    assert ((first.mean - second.mean) / first.stddev).abs().max() < 0.01
