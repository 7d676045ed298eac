"""Keep NumPy's threads from fighting torch's."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import scipy.linalg  # noqa: F401, so that its BLAS is loaded before the search for it
from threadpoolctl import ThreadpoolController


@cache
def _bundled_blas() -> ThreadpoolController:
    """The copies of OpenBLAS in NumPy's and SciPy's wheels, which torch never uses."""
    return ThreadpoolController().select(prefix="libscipy_openblas")


@contextmanager
def one_numpy_thread() -> Iterator[None]:
    """For work that turns between NumPy and torch. Also a decorator.

    After each call, OpenBLAS's threads spin for a while, and that makes torch's next steps three times as slow.
    """
    with _bundled_blas().limit(limits=1):
        yield
