"""Settings of the whole process, which calls in several threads may need at once."""

import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

import scipy.linalg  # noqa: F401, so that its BLAS is loaded before the search for it
from threadpoolctl import ThreadpoolController

_LIMITING = threading.Lock()


class SharedSetting:
    """It holds while any call needs it, and the last one to leave puts the user's own back.

    Args:
        change: Makes the setting unless it holds already, and adds the way back to a stack of callbacks.
    """

    def __init__(self, change: Callable[[ExitStack], None]) -> None:
        self.change, self.way_back, self.users, self.lock = change, ExitStack(), 0, threading.Lock()

    @contextmanager
    def __call__(self) -> Iterator[None]:
        """Also a decorator."""
        with self.lock:
            self.change(self.way_back)
            self.users += 1
        try:
            yield
        finally:
            with self.lock:
                self.users -= 1
                if not self.users:
                    self.way_back.close()


@cache
def _bundled_blas() -> ThreadpoolController:
    """The copies of OpenBLAS in NumPy's and SciPy's wheels, which torch never uses."""
    return ThreadpoolController().select(prefix="libscipy_openblas")


@contextmanager
def one_numpy_thread() -> Iterator[None]:
    """For work that turns between NumPy and torch. Also a decorator.

    After each call, OpenBLAS's threads spin for a while, and that makes torch's next steps three times as slow.
    Only the thread that set the limit can lift it, so a call that outlasts that one merely goes without.
    """
    with ExitStack() as way_back:
        with _LIMITING:
            if any(library.num_threads > 1 for library in _bundled_blas().lib_controllers):
                way_back.enter_context(_bundled_blas().limit(limits=1))
        yield
