import numpy as np
import pytest
import reference as ref
import torch
from reference import close

import torchstack as ts
from torchstack.kernels import Distances, correlate, correlate_between

RNG = np.random.default_rng(0)
A, B = RNG.random((7, 2)), RNG.random((5, 2))


def test_kernels_on_the_same_sites_each_get_their_own_anisotropy():
    sites, shear = Distances(torch.from_numpy(A), torch.from_numpy(B)), np.array([[2.0, 1.0], [0.0, 1.0]])
    for nu, matrix in 2 * [(0.5, None), (1.5, np.eye(2)), (2.5, shear), (0.5, shear.copy()), (1.5, shear.T)]:
        axes = np.eye(2) if matrix is None else matrix
        found = correlate_between(ts.Matern(nu, decay=3, anisotropy=matrix), sites)
        close(found, ref.matern(A @ axes, B @ axes, 3, nu))


def test_equal_anisotropies_share_their_distances_unless_they_have_gradients():
    sites, matrix = Distances(torch.from_numpy(A), torch.from_numpy(B)), 2 * torch.eye(2).double()
    assert sites.distance(matrix) is sites.distance(matrix.clone())
    first, second = (matrix.clone().requires_grad_() for _ in range(2))
    (sites.distance(first).sum() + 2 * sites.distance(second).sum()).backward()
    close(second.grad, 2 * first.grad)


@pytest.mark.parametrize("constant", [[2], [0, 1], [0, 1, 2]], ids=["one time", "one place", "both"])
def test_targets_that_share_columns_get_the_values_that_each_has_alone(constant):
    coords, time = RNG.random((20, 2)).repeat(4, 0), np.tile(np.arange(4.0), 20)
    kernel = ts.propose(coords, RNG.normal(size=80), time=time)[0].kernel
    sites, targets = torch.from_numpy(np.c_[coords, time]), torch.from_numpy(RNG.random((6, 3)))
    targets[:, constant] = sites[0, constant]
    close(correlate(kernel, targets, sites), torch.cat([correlate(kernel, row[None], sites) for row in targets]))
