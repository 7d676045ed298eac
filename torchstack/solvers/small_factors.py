"""Cholesky factors of many small matrices."""

import torch
from scipy.linalg.lapack import dpotrf
from torch import Tensor

from ..runtime.threads import one_numpy_thread

_SIZES = range(50, 400)  # here SciPy's LAPACK took half to three quarters of the time of torch's, on one thread


def cholesky_(K: Tensor) -> tuple[Tensor, Tensor]:
    """L in the lower triangles of symmetric ``[..., k, k]``, and whether any failed. It may overwrite K."""
    if K.requires_grad or not K.is_contiguous():
        factor, info = torch.linalg.cholesky_ex(K.mT)
        return factor, info.any()
    if not (K.is_cpu and K.dtype == torch.float64 and K.shape[-1] in _SIZES):
        info = K.new_empty(K.shape[:-2], dtype=torch.int32)
        torch.linalg.cholesky_ex(K.mT, out=(K.mT, info))
        return K.mT, info.any()
    with one_numpy_thread():
        matrices = K.view(-1, *K.shape[-2:]).numpy()
        failed = sum(dpotrf(matrix.T, lower=1, clean=0, overwrite_a=1)[1] for matrix in matrices) != 0
    return K.mT, K.diagonal(dim1=-2, dim2=-1).isnan().any() | failed
