import numpy as np
import pytest
import torch
from reference import close

from torchstack.solvers import cholesky_


@pytest.mark.parametrize("k", [5, 124])
@pytest.mark.parametrize("fault", [None, -1.0, np.nan])
def test_factors_are_numpys_and_any_failure_is_flagged(k, fault):
    root = np.random.default_rng(0).normal(size=(2, 3, k, k))
    K = root @ root.swapaxes(2, 3) + np.eye(k)
    expected = np.linalg.cholesky(K)
    if fault is not None:
        K[1, 1, 3, 3] = fault
    factor, failed = cholesky_(torch.from_numpy(K))
    assert bool(failed) == (fault is not None)
    close(factor[0].tril(), expected[0])
