import numpy as np
import pytest
import torch
from pretend_gpu import DEVICE, HOST, pretend_gpu
from reference import close

from torchstack.runtime.sums import add_at_, running_sums

pytestmark = pytest.mark.host
VALUES, INDEX = np.random.default_rng(0).normal(size=(5, 5, 5)), [2, 0, 2, 2, 4]


@pytest.mark.parametrize("device", [HOST, DEVICE], ids=str)
@pytest.mark.parametrize("dim", [0, 1, -1])
def test_values_with_one_index_add_up_and_carry_gradients(dim, device):
    expected = np.ones((5, 5, 5))
    np.add.at(np.moveaxis(expected, dim, 0), INDEX, np.moveaxis(VALUES, dim, 0))
    with pretend_gpu():
        values = torch.tensor(VALUES, device=device, requires_grad=True)
        total = add_at_(torch.ones_like(values), dim, torch.tensor(INDEX, device=device), values)
        close(total, expected)
        close(torch.autograd.grad(total.square().sum(), values)[0], 2 * expected.take(INDEX, dim))


@pytest.mark.parametrize("columns", [1, 5])
def test_running_sums_start_at_zero(columns):
    values = VALUES[0, :, :columns]
    close(running_sums(torch.tensor(values)), [values[:row].sum(0) for row in range(6)])
