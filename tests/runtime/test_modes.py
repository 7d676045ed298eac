import subprocess
import sys
from contextlib import suppress

import pytest
import reference as ref
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torchstack as ts
from torchstack.runtime.modes import _exact_products

COORDS, Y, X = ref.field(30)
BY_BACKEND = hasattr(torch.backends.mkldnn, "matmul")  # from torch 2.9
BACKENDS = (torch.backends.cuda.matmul, torch.backends.mkldnn.matmul) if BY_BACKEND else ()
WAYS = {
    "overall": lambda: torch.set_float32_matmul_precision("medium"),
    "flag": lambda: setattr(torch.backends.cuda.matmul, "allow_tf32", True),
    "backend": lambda: setattr(BACKENDS[0], "fp32_precision", "tf32"),
    "all backends": lambda: setattr(torch.backends, "fp32_precision", "tf32"),
}


def settings():
    overall = "disagrees"
    with suppress(RuntimeError):
        overall = torch.get_float32_matmul_precision()
    return overall, *(backend.fp32_precision for backend in BACKENDS)


class Products(TorchDispatchMode):
    """Notes the settings at each matrix product."""

    def __init__(self):
        super().__init__()
        self.seen = set()

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        if operation.overloadpacket.__name__.rstrip("_").endswith("mm"):
            self.seen.add(settings())
        return operation(*args, **(kwargs or {}))


@pytest.fixture(params=WAYS if BY_BACKEND else ["overall", "flag"])
def tf32(request):
    WAYS[request.param]()
    yield
    torch.set_float32_matmul_precision("highest")
    for backend in (torch.backends, *BACKENDS) if BY_BACKEND else ():
        backend.fp32_precision = "none"


def test_tf32_is_off_for_every_product_and_the_callers_setting_returns(tf32):
    before = settings()
    assert before[1] == "tf32" if BY_BACKEND else before != ("highest",)
    with Products() as products:
        stack = ts.fit(COORDS, Y, X, dtype=torch.float32)
        stack.predict(COORDS, X).interval(), stack.sample(2), stack.coefficients, str(stack)
    assert products.seen == {("highest", *["ieee"] * len(BACKENDS))} and settings() == before
    with pytest.raises(ValueError, match="rows"):
        ts.fit(COORDS, Y[1:])
    assert settings() == before


def test_calls_that_overlap_as_threads_make_them_keep_tf32_off_until_the_last_has_left(tf32):
    before, first, second = settings(), _exact_products(), _exact_products()
    first.__enter__(), second.__enter__()
    first.__exit__(None, None, None)
    assert settings() == ("highest", *["ieee"] * len(BACKENDS))
    second.__exit__(None, None, None)
    assert settings() == before


@pytest.mark.slow
def test_the_package_imports_and_fits_without_torchs_private_hook_class():
    program = """
import torchstack, gpytorch, torch
hook = torch.nn.modules.module._WrappedHook
del torch.nn.modules.module._WrappedHook
import torchstack as ts
ts.fit
torch.nn.modules.module._WrappedHook = hook  # torch itself needs it
ts.fit([0, 1, 2, 3], [1, 2, 4, 3])
"""
    result = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
