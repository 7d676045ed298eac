"""Keep NumPy's threads from fighting torch's."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import scipy.linalg  # noqa: F401, so that its BLAS is loaded before the search for it
from threadpoolctl import ThreadpoolController

_LOCK = threading.Lock()
_users: list[Any] = []  # the one limit, once for each block that is under it


@cache
def _bundled_blas() -> ThreadpoolController:
    """The copies of OpenBLAS in NumPy's and SciPy's wheels, which torch never uses."""
    return ThreadpoolController().select(prefix="libscipy_openblas")


@contextmanager
def one_numpy_thread() -> Iterator[None]:
    """For work that turns between NumPy and torch. Also a decorator.

    After each call, OpenBLAS's threads spin for a while, and that makes torch's next steps three times as slow.
    """
    with _LOCK:
        _users.append(_users[0] if _users else _bundled_blas().limit(limits=1))
    try:
        yield
    finally:
        with _LOCK:  # the limit is the whole process's, so only its last user may lift it
            limit = _users.pop()
            if not _users:
                limit.restore_original_limits()
