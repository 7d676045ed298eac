import numpy as np
import reference as ref
import torch
from reference import close
from scipy.spatial import KDTree
from scipy.spatial.distance import pdist

import torchstack as ts
from torchstack import experiments
from torchstack.candidates import grids, proposals, variogram
from torchstack.inputs import read_data


def test_a_grid_is_the_ordered_product_and_shares_frozen_kernels():
    candidates = ts.grid(decay=[3, 14], nu=np.array([0.5, 1]), noise_ratio=[0, 2])
    triples = [(c.kernel.decay.item(), c.kernel.nu, c.noise_ratio.item()) for c in candidates]
    close(triples, [(d, nu, r) for d in (3, 14) for nu in (0.5, 1) for r in (0, 2)], 1e-14)
    assert candidates[0].kernel is candidates[1].kernel
    assert not any(p.requires_grad for p in candidates.parameters())


def test_the_noise_ratios_are_the_papers():
    close(grids.noise_ratios(1, 1), [0.15654, 0.66282, 1.50872, 6.38823], 1e-5)


def test_the_variogram_grid_spans_the_papers_ranges():
    coords, y, X = ref.field(100)
    ranges = np.array([c.kernel.effective_range.item() for c in ts.variogram_grid(coords, y, X)]).reshape(4, 4, 4)
    close([ranges[0, 0, 0], ranges[-1, -1, 0]], np.array([0.6, 0.1]) * pdist(coords).max())
    assert len(ts.variogram_grid(coords, np.zeros(100))) == 64


def test_the_semivariogram_recovers_a_known_sill_and_nugget():
    setting = experiments.Setting(decay=20, nu=0.5, nugget=1, sill=2)
    estimates = [
        variogram.sill_and_nugget(read_data(*experiments.simulate(setting, 900, seed=s).train)) for s in range(5)
    ]
    np.testing.assert_allclose(np.mean(estimates, 0), [2, 1], rtol=0.25)


def test_proposals_find_anisotropy_and_nearly_match_the_oracle():
    (coords, y, X), (targets, new_y, new_X), _, oracle = experiments.simulate(
        experiments.Setting(decay=8, nu=1.5, nugget=0.05), 700, num_test=400
    )
    shear = torch.tensor([[1, 0], [30, 200.0]], dtype=torch.float64)  # unlike units, as of space and time
    stack = ts.fit(coords @ shear, y, X)
    best = ts.metrics.crps(oracle.condition(coords, y, X).predict(targets, new_X), new_y)
    assert ts.metrics.crps(stack.predict(targets @ shear, new_X), new_y) < 1.03 * best


def test_the_subset_holds_short_and_long_distances():
    points = np.random.default_rng(0).random((200_000, 2))
    subset = points[proposals._subset(points, 0)]
    spacing, nearest = (KDTree(x).query(x[:3000], 2)[0][:, 1] for x in (points, subset))
    assert len(subset) <= 3000 and np.median(nearest) < 2 * np.median(spacing) and (np.ptp(subset, axis=0) > 0.95).all()


def test_a_longer_reach_with_as_much_more_variance_keeps_the_semivariogram_at_short_distances():
    family, basis = proposals._Family(1.5, np.array([-3, 3, -1, 0.5]), np.zeros(0)), proposals._trace_free(1)

    def semivariance_in_nuggets(family):
        kernel = family.build(torch.from_numpy(family.vector), basis)
        sites = torch.tensor([[0], [1e-3], [1e-2], [1e3]], dtype=torch.float64)
        return (1 - kernel(sites).to_dense()[0, 1:]) / np.exp(family.scales[0])

    ratio = semivariance_in_nuggets(family.with_long_scale(4, 4)) / semivariance_in_nuggets(family)
    close(ratio[:2], [1, 1], 1e-3)
    assert ratio[2] > 2
