"""Run the tests on a device, without a word about it in each.

Fits, heads and loaded files that would be on the CPU go to the device. Inside the package, the device's rules hold in
full. A test's own arithmetic may mix the results with NumPy and with host tensors, as its data and references are.
"""

import traceback
from contextlib import ExitStack, contextmanager
from unittest import mock

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_map_only

from torchstack.api import stack as file
from torchstack.inputs import find_device, request
from torchstack.nn import head


class _TestsComputeOnHost(TorchFunctionMode):
    """Tries a refused call again on the host, unless the package made it."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        try:
            return function(*args, **(kwargs or {}))
        except (RuntimeError, TypeError) as error:
            callers = (frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(None))
            if "device" not in str(error) or any(name.startswith("torchstack.") for name in callers):
                raise
        args, kwargs = tree_map_only(torch.Tensor, torch.Tensor.cpu, (args, kwargs or {}))
        return function(*args, **kwargs)


@contextmanager
def working_on(device):
    def prefer_device(requested, *values):
        found = find_device(requested, *values)
        return torch.device(device) if requested is None and found.type == "cpu" else found

    with ExitStack() as stack:
        for module in (request, head, file):
            stack.enter_context(mock.patch.object(module, "find_device", prefer_device))
        with _TestsComputeOnHost():
            yield
