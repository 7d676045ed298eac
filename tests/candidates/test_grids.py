import numpy as np
import reference as ref
from reference import close
from scipy.spatial.distance import pdist

import torchstack as ts
from torchstack import experiments
from torchstack.candidates import grids, variogram
from torchstack.inputs import Request, read_data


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
    samples = [experiments.simulate(setting, 900, seed=seed).train for seed in range(5)]
    estimates = [variogram.sill_and_nugget(read_data(Request(coords=s, y=y, X=X))) for s, y, X in samples]
    np.testing.assert_allclose(np.mean(estimates, 0), [2, 1], rtol=0.25)
