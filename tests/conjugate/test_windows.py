import numpy as np
import pytest
import torch
from reference import close
from scipy.spatial.distance import cdist

from torchstack.conjugate import local_sill as windows

RNG = np.random.default_rng(0)
GRID = np.indices((15, 15)).reshape(2, -1).T / 14
SITES = {
    "scattered": RNG.random((300, 2)),
    "a grid, full of ties": GRID,
    "clusters": RNG.random((12, 2)).repeat(20, 0) + 0.002 * RNG.normal(size=(240, 2)),
    "repeated": RNG.random((20, 2)).repeat(8, 0),
    "fewer than a shared search": RNG.random((60, 2)),
    "fewer than a window": RNG.random((12, 2)),
    "a volume": RNG.random((200, 3)),
}


def brute_force(points, squares, targets):
    distance, rows = cdist(targets, points, "sqeuclidean"), []
    for k, values in squares.items():
        edge = np.sort(distance)[:, min(k, len(points) - 1), None]
        weight = np.square((edge - distance).clip(0) / np.where(edge > 0, edge, 1))
        rows += [weight.sum(1), np.square(weight).sum(1), *(weight @ values).T]
    return rows


@pytest.mark.parametrize("count", [5, 6000], ids=["sparse", "dense"])
@pytest.mark.parametrize("layout", SITES)
def test_the_sums_are_those_over_all_the_sites(layout, count):
    points = SITES[layout]
    targets = np.r_[points[:3], RNG.uniform(-0.3, 1.3, (count, points.shape[1]))]
    squares = {k: RNG.random((len(points), columns)) for k, columns in ((6, 2), (18, 1), (54, 3))}
    found = windows.sum_windows(
        torch.tensor(points), {k: torch.tensor(x) for k, x in squares.items()}, torch.tensor(targets)
    )
    close(found, brute_force(points, squares, targets), 1e-10)


def test_shared_searches_settle_most_of_a_map():
    points, targets = torch.tensor(SITES["scattered"]), torch.tensor(RNG.random((6000, 2)))
    tree = windows.KDTree(points.numpy())
    left = windows._sum_in_groups(tree, points, dict.fromkeys((6, 18, 54), points), targets)[1]
    assert 0 < len(left) < 0.2 * len(targets)


def test_gradients_count_each_target_once_although_batches_are_padded():
    def sums(points, values, targets):
        return windows.sum_windows(points, {6: values}, targets)

    inputs = [torch.tensor(RNG.random(shape), requires_grad=True) for shape in ((40, 2), (40, 1), (250, 2))]
    assert torch.autograd.gradcheck(sums, inputs, fast_mode=True)
