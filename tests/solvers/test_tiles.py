import gpytorch.kernels as gk
import numpy as np
import pytest
import reference as ref
import torch
from reference import close, same
from scipy.spatial import KDTree

import torchstack as ts
from torchstack.kernels import TwoScale
from torchstack.solvers import stages, unconditional
from torchstack.solvers.neighbors import EXTENT
from torchstack.solvers.vecchia import clusters
from torchstack.solvers.vecchia.clusters import ClusterTree, find_exposure
from torchstack.solvers.vecchia.tiles import find_tiles

MODEL, RNG = ts.ConjugateGP(ts.Matern(1.5, lengthscale=0.5), 0.03), np.random.default_rng(0)
SCATTERED = RNG.random((2000, 2))
LAYOUTS = {
    "lines": np.c_[np.tile(np.linspace(0, 1, 200), 8), np.repeat(np.linspace(0, 1, 8), 200)],
    "hole": SCATTERED[np.hypot(*(SCATTERED - 0.5).T) > 0.25],
    "clusters": RNG.random((30, 2)).repeat(50, 0) + 0.005 * RNG.normal(size=(1500, 2)),
    "one axis": RNG.random((1000, 1)),
    "volume": RNG.random((1500, 3)),
}
every_layout = pytest.mark.parametrize("layout", LAYOUTS)


def surface(coords):
    noise = np.random.default_rng(1).normal(size=len(coords))
    return np.sin(5 * coords[:, 0] + 1) * np.cos(6 * coords[:, -1]) + np.sin(3 * coords.sum(1)) + 0.2 * noise


def both(model, coords, y, **options):
    return [model.condition(coords, y, solver=solver, **options) for solver in (ts.Exact(), ts.Vecchia())]


@every_layout
def test_the_map_is_continuous_and_close_to_the_exact_one(layout):
    coords = LAYOUTS[layout]
    profile = np.c_[np.full((3001, coords.shape[1] - 1), 0.47), np.linspace(-0.25, 1.25, 3001)]
    exact, tiled = (fit.predict(profile, target="signal") for fit in both(MODEL, coords, surface(coords)))
    difference, ratio = (tiled.mean - exact.mean) / exact.stddev, tiled.stddev / exact.stddev
    assert difference.diff().abs().max() < 0.1 and difference.square().mean().sqrt() < 0.5
    assert ratio.diff().abs().max() < 0.02 and 0.95 < ratio.mean() < 1.1


@every_layout
def test_tiles_cover_every_target_and_a_cut_holds_every_site_once(layout):
    coords = LAYOUTS[layout] - LAYOUTS[layout].min(0)
    points = np.round(coords / coords.max() * EXTENT)
    targets = np.random.default_rng(0).normal(0.5, [[0.3]] * 250 + [[30]] * 50, (300, coords.shape[1])) * EXTENT
    tiles, tree = find_tiles(KDTree(points), targets, 48), ClusterTree(points, find_exposure(KDTree(points)))
    close(np.bincount(tiles.target, tiles.blend(torch.from_numpy(targets)).numpy()), np.ones(300))
    for nodes in tree.cut(tiles.centre, tiles.reach, 128)[::10]:
        members = [tree.order[tree.start[node] : tree.stop[node]] for node in nodes]
        assert sorted(np.concatenate(members)) == list(range(len(points)))


def test_favouring_the_edge_of_a_gap_brings_its_map_much_nearer_the_exact_one(monkeypatch):
    """The field rises in the last two pixels before the gap, which averages of many pixels would hide."""
    pixels = np.indices((64, 64)).reshape(2, -1).T.astype(float)
    beyond = np.hypot(*(pixels - 31.5).T) - 20
    coords, y = pixels[beyond > 0], np.exp(-beyond[beyond > 0]) + np.sin(pixels[beyond > 0, 0] / 9)
    model = ts.ConjugateGP(TwoScale(ts.Matern(2.5, decay=1), long_decay=0.01, share=0.3), 1e-3)
    exact, tiled = (fit.predict(pixels[beyond < -4]).mean for fit in both(model, coords, y))
    monkeypatch.setattr(clusters, "_EXPOSED", 0)
    blind = model.condition(coords, y, solver=ts.Vecchia()).predict(pixels[beyond < -4]).mean
    assert (tiled - exact).norm() < (blind - exact).norm() / 2


def test_a_prediction_depends_on_neither_the_other_targets_nor_the_units():
    coords, targets = LAYOUTS["hole"], np.random.default_rng(0).uniform(-0.1, 1.1, (20_000, 2))
    y = surface(coords) * np.exp(2 * coords[:, 0])

    def fit(unit, origin):
        candidates = ts.grid(decay=4 / unit, nu=1.5, noise_ratio=[0.01, 0.3])
        return ts.fit(coords * unit + origin, y, candidates=candidates, solver=ts.Vecchia(), local_sill=True)

    stack = fit(1, 0)
    together = stack.predict(targets)
    assert ref.has_local_sill(stack)
    for rows in (slice(1), slice(5, 50), slice(None, None, -100)):
        same(stack.predict(targets[rows]), together[np.arange(20_000)[rows].copy()], 1e-10)
    same(fit(1000, 5e6).predict(targets[:200] * 1000 + 5e6), together[:200], 1e-6)


def test_without_a_nugget_tiles_interpolate_and_a_noisy_site_is_ignored():
    coords = SCATTERED[:600]
    y, noise = surface(coords), np.where(np.arange(600) < 20, 1e14, 1)
    at_data = ts.ConjugateGP(ts.Matern(0.5, decay=3), 0).condition(coords, y, solver=ts.Vecchia()).predict(coords)
    close(at_data.mean, y, 1e-9)
    close(at_data.variance, 0, 1e-9)
    exact, tiled = (
        fit.predict(coords)
        for fit in both(MODEL, coords, y + 100 * (noise > 1), relative_noise=noise, prior=ts.Prior(rate=0.1))
    )
    assert ((tiled.mean - exact.mean) / exact.stddev).abs().max() < 0.25


@pytest.mark.parametrize("layout", ["lines", "hole"])
@pytest.mark.parametrize("variance", [1e-12, 1e8])
def test_joint_draws_have_the_marginals_whatever_the_kernels_variance(layout, variance, monkeypatch):
    monkeypatch.setattr(unconditional, "DENSE", 20)
    monkeypatch.setattr(stages, "DENSE", 20)  # the way that larger draws take
    kernel = gk.ScaleKernel(ts.Matern(2.5, lengthscale=0.4)).double().requires_grad_(False)
    kernel.outputscale = torch.tensor(variance, dtype=torch.float64)
    coords, targets = LAYOUTS[layout], np.c_[np.full(60, 0.47), np.linspace(0, 1, 60)]
    prior = ts.Prior(beta_cov=variance, rate=0.01 / variance)
    fit = ts.ConjugateGP(kernel, 0.03 * variance).condition(coords, surface(coords), solver=ts.Vecchia(), prior=prior)
    draws, marginal = fit.sample(4000, targets, seed=0), fit.predict(targets, target="signal")
    signal = draws.coefficients + draws.latent
    assert ((signal.mean(0) - marginal.mean) / marginal.stddev).abs().max() < 5 / 4000**0.5
    assert (signal.std(0) / marginal.stddev - 1).abs().max() < 0.1


def test_gradients_flow_through_tiles_and_clusters():
    def run(coords, y, targets, decay, noise):
        model = ts.ConjugateGP(ts.Matern(1.5, decay=decay), 0.1)
        return (
            model.condition(coords, y, relative_noise=noise, solver=ts.Vecchia(neighbors=3))
            .predict(targets)
            .log_prob(0.5)
        )

    values = SCATTERED[:80], surface(SCATTERED[:80]), SCATTERED[80:100], 4.0, 1 + SCATTERED[:80, 0]
    assert torch.autograd.gradcheck(
        run, [torch.tensor(x, dtype=torch.float64, requires_grad=True) for x in values], fast_mode=True
    )


class Deep(gk.Kernel):
    def __init__(self):
        super().__init__()
        self.base = gk.MaternKernel(1.5, ard_num_dims=4)

    @staticmethod
    def network(x):
        return torch.stack([3 * x[..., 0], 3 * x[..., 1], (50 * x[..., 2]).sin(), (50 * x[..., 2]).cos()], -1)

    def forward(self, x1, x2, **options):
        return self.base(self.network(x1), self.network(x2), **options)


class Subclass(gk.MaternKernel):
    def forward(self, x1, x2, **options):
        return super().forward(Deep.network(x1), Deep.network(x2), **options)


class Opaque(gk.Kernel):
    def forward(self, x1, x2, diag=False, **options):
        a, b = Deep.network(x1), Deep.network(x2)
        x = 2 * (a - b if diag else a[..., :, None, :] - b[..., None, :, :]).norm(dim=-1)
        return (1 + x) * (-x).exp()


def periodic(unit):
    season = gk.PeriodicKernel(active_dims=[2]).double().initialize(period_length=unit / 10, lengthscale=1.0)
    return ts.Matern(1.5, lengthscale=0.3, active_dims=[0, 1]) * season


def product(unit):
    return ts.Matern(1.5, lengthscale=0.2, active_dims=[0, 1]) * ts.Matern(1.5, lengthscale=2 * unit, active_dims=[2])


KERNELS = {
    "periodic": (periodic(1), 1),
    "periodic in days": (periodic(3650), 3650),
    "space and time": (product(1e6), 1e6),
    "deep": (Deep(), 1),
    "subclass": (Subclass(1.5), 1),
    "opaque": (Opaque(), 1),
}


@pytest.mark.parametrize("name", KERNELS)
@torch.no_grad()
def test_neighbours_suit_the_kernel(name):
    (kernel, unit), rng = KERNELS[name], np.random.default_rng(0)
    coords = rng.random((800, 3)) * [1, 1, unit]
    K = ref.array(kernel.double()(torch.tensor(coords)).to_dense())
    y = np.linalg.cholesky(K + 0.01 * np.eye(800)) @ rng.normal(size=800)
    exact, vecchia = (
        np.array([ts.metrics.rmse(fit.predict(coords[600:]), y[600:]), ts.metrics.rmse(fit.held_out, y[:600])])
        for fit in both(ts.ConjugateGP(kernel, 0.01), coords[:600], y[:600])
    )
    assert (vecchia < 1.1 * exact).all()
    stack = ts.fit(coords, y, candidates=[ts.ConjugateGP(kernel, 0.01)], solver=ts.Vecchia(), local_sill=True, folds=3)
    draws, marginal = stack.sample(2000, coords[:5] * 0.9, seed=0).outcome, stack.predict(coords[:5] * 0.9)
    assert (draws.std(0) / marginal.stddev - 1).abs().max() < 0.1


def test_a_kernel_whose_values_are_one_number_in_memory_predicts_as_under_the_exact_solver():
    coords, y, _ = ref.field(150)
    model = ts.ConjugateGP(gk.ConstantKernel().double().requires_grad_(False), 0.5)
    tiled, exact = (
        model.condition(coords, y, solver=x).predict(coords[:20] + 0.01) for x in (ts.Vecchia(), ts.Exact())
    )
    assert ((tiled.mean - exact.mean) / exact.stddev).abs().max() < 0.1
