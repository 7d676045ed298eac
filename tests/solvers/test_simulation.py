"""Draws on whole maps, against the exact covariance. A draw is linear in its normals, so unit vectors give it."""

import gpytorch.kernels as gk
import numpy as np
import pytest
import reference as ref
import torch
from reference import close
from scipy import sparse

import torchstack as ts
from torchstack.kernels import correlate
from torchstack.solvers import Drawing, stages, unconditional

SIDE = 60
GRID = np.stack(np.meshgrid(*[np.linspace(0, 1, SIDE)] * 2), -1).reshape(-1, 2)


class UnitVectors(Drawing):
    used = 0

    def normal(self, like, *shape):
        rows = int(np.prod(shape[:-1]))
        self.used += rows
        assert self.used <= shape[-1]
        return torch.eye(rows, shape[-1], dtype=like.dtype).roll(self.used - rows, 1).view(shape)


def squares(side):
    labels = (GRID * (SIDE - 1)).round() // side @ [1, SIDE]
    return sparse.csr_array(labels == np.unique(labels)[:, None], dtype=float)


def among_cells(decay, nu):
    """A grid repeats its distances, and SciPy's Bessel function is slow."""
    column, row = (np.abs(x[:, None] - x) for x in (GRID * (SIDE - 1)).round().astype(int).T)
    return ref.matern(GRID[:1], GRID, decay, nu)[0, row * SIDE + column]


@pytest.mark.slow
@pytest.mark.parametrize("solver", [ts.Exact(), ts.Vecchia()], ids=repr)
@pytest.mark.parametrize(("nu", "decay", "noise"), [(0.5, 3, 0.05), (1.5, 20, 1), (2.5, 15, 0.01)])
def test_cells_and_their_sums_have_nearly_the_exact_spread(solver, nu, decay, noise):
    coords, y, _ = ref.field(150)
    fit = ts.ConjugateGP(ts.Matern(nu, decay=decay), noise).condition(coords, y, solver=solver)
    ((_, kriger),) = fit.model.members[""].predictor().krigers()
    kriged, errors = kriger.draw(0, torch.tensor(GRID), 5000, UnitVectors(None, exact_targets=0))
    close(kriged, kriger.predict(torch.tensor(GRID))[0][0])
    cross = ref.matern(coords, GRID, decay, nu)
    K = ref.matern(coords, coords, decay, nu) + noise * np.eye(150)
    exact = among_cells(decay, nu) - cross.T @ np.linalg.solve(K, cross)
    for side, worst in ((1, 0.25), (5, 0.1), (20, 0.05), (60, 0.05)):
        sums = squares(side)
        ratio = np.linalg.norm(sums @ errors.numpy().T, axis=1) / np.sqrt((sums * (sums @ exact)).sum(1))
        assert abs(np.median(ratio) - 1) < 0.04 and np.abs(ratio - 1).max() < worst


def kernels():
    """Proposed sums over time, with stations and a varying slope; a user's kernel; and five dimensions."""
    rng = np.random.default_rng(0)
    places, years, X = (
        GRID[rng.choice(len(GRID), 150, replace=False)].repeat(4, 0),
        np.tile(range(4), 150),
        rng.random((600, 1)),
    )
    y = np.sin(5 * places[:, 0] + years / 2) + X[:, 0] * places[:, 1] + rng.normal(size=150).repeat(4) / 3
    stack = ts.fit(places, y + 0.1 * rng.normal(size=600), X, time=years, varying=[0])
    targets = stack.data.schema.read(GRID[::7].repeat(4, 0), rng.random((2060, 1)), None, np.tile(range(4), 515))
    yield stack.candidates[0].kernel, targets.coords
    yield (gk.PeriodicKernel() * gk.MaternKernel(1.5)).double().requires_grad_(False), torch.tensor(GRID[::2])
    yield ts.Matern(0.5, decay=2), torch.tensor(rng.random((2000, 5)))
    yield ts.Matern(1.5, decay=9), torch.tensor(np.r_[GRID[::3], GRID[:50], 0.5 + 1e-7 * GRID[::9]])


@pytest.mark.slow
def test_any_kernels_draws_have_nearly_its_covariance():
    for kernel, points in kernels():
        root, exact = unconditional.simulate(kernel, points, 6000, UnitVectors(None)), correlate(kernel, points, points)
        scale = exact.diagonal().rsqrt()
        error = (root @ root.mT - exact) * scale * scale[:, None]
        assert error.square().mean().sqrt() < 0.02 and error.diagonal().abs().max() < 0.1
        assert abs(root.sum(0).square().sum() / exact.sum() - 1) < 0.05


def test_each_block_is_given_only_earlier_points_and_every_point_is_drawn_once():
    found = stages.plan_stages(np.round(GRID * 2**26))
    start = found.dense
    for size, given in found.blocks:
        assert given.max() < start and (given[:, 0] >= 0).all()
        start += size * len(given)
    assert start == len(GRID) and sorted(found.order) == list(range(len(GRID)))
