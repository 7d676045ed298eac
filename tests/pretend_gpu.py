"""A device that computes on the CPU, but refuses what CUDA refuses and counts what CUDA would pay for.

Inside ``with pretend_gpu() as counts``, tensors can live on `DEVICE`. They cannot be mixed with host tensors, turned
into arrays, or drawn from a host generator. It is far too slow for gradcheck.
"""

import copy
from collections import Counter
from contextlib import contextmanager
from unittest import mock

import pytest
import torch
from torch.utils import backend_registration
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing

from torchstack import _exports  # noqa: F401  (annotations name torch.Generator, which is replaced below)
from torchstack.runtime import batching

if not hasattr(backend_registration, "_setup_privateuseone_for_python_backend"):
    pytest.skip("this torch cannot make a device in Python", allow_module_level=True)
backend_registration._setup_privateuseone_for_python_backend("gpu")
DEVICE, HOST = torch.device("gpu", 0), torch.device("cpu")
MEMORY = 40 * 2**30
MOST_RIGHT_SIDES = 524_280

# Operations whose result, or its shape, the host must wait for.
WAITS = {
    *("_local_scalar_dense", "item", "is_nonzero", "equal", "allclose", "nonzero", "masked_select", "bincount"),
    *("_unique2", "unique_dim", "unique_consecutive", "_linalg_check_errors", "_linalg_eigh", "_linalg_svd"),
}
NO_KERNEL = {"_unsafe_view", "_local_scalar_dense", "_linalg_check_errors"}
INDEXING = {"index", "index_put", "_index_put_impl"}
TAKES_HOST_SCALARS = {"add", "sub", "mul", "div", "where", "fill", "masked_fill", "index_fill", *INDEXING}

counts = Counter()
generators = {}  # those made for the device, by address; holding them keeps the addresses their own


class OnDevice(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, values):
        layout = {"strides": values.stride(), "storage_offset": values.storage_offset(), "dtype": values.dtype}
        tensor = cls._make_wrapper_subclass(cls, values.shape, device=DEVICE, **layout)
        tensor.on_host = values
        return tensor

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        return dispatch(operation, args, kwargs or {})

    def numpy(self, *, force=False):
        if torch.overrides.has_torch_function_unary(self):  # as torch's own method does
            return torch.overrides.handle_torch_function(lambda x: x.numpy(force=force), (self,), self)
        if not force:
            raise TypeError("a tensor on the device cannot become an array; copy it to the host first")
        return self.detach().cpu().numpy()

    def tolist(self):
        return self.detach().cpu().tolist()

    def __format__(self, spec):
        return format(self.item(), spec) if self.ndim == 0 else repr(self)

    def __repr__(self):
        return f"OnDevice({self.on_host})"

    def __reduce_ex__(self, protocol):
        return restore, (self.on_host.clone(), self.requires_grad, isinstance(self, torch.nn.Parameter))

    def __deepcopy__(self, memo):
        return copy.copy(self)


def restore(values, requires_grad, is_parameter):
    tensor = OnDevice(values).requires_grad_(requires_grad)
    return torch.nn.Parameter(tensor, requires_grad) if is_parameter else tensor


class Rules(TorchDispatchMode):
    """Also sees the operations that make a tensor from nothing."""

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        return dispatch(operation, args, kwargs or {})


def leaves_of(node):
    """These two do what torch's pytree does, in a fraction of its time."""
    if isinstance(node, list | tuple | dict):
        return [leaf for child in (node.values() if isinstance(node, dict) else node) for leaf in leaves_of(child)]
    return [node]


def change_each(kind, change, node):
    if isinstance(node, dict):
        return {name: change_each(kind, change, child) for name, child in node.items()}
    if isinstance(node, list | tuple):
        return type(node)([change_each(kind, change, child) for child in node])
    return change(node) if isinstance(node, kind) else node


def dispatch(operation, args, kwargs):
    name, leaves = operation.overloadpacket.__name__.rstrip("_"), leaves_of((args, kwargs))
    reads = any(isinstance(leaf, OnDevice) for leaf in leaves)
    if name == "copy":
        writes = isinstance(args[0], OnDevice)
    else:
        writes = reads if kwargs.get("device") is None else torch.device(kwargs["device"]).type == DEVICE.type
    if (reads or writes) and operation.has_kernel_for_dispatch_key(torch._C.DispatchKey.CompositeImplicitAutograd):
        with Rules():  # inference mode does not break these up by itself
            if (result := operation.decompose(*args, **kwargs)) is not NotImplemented:
                return result
    if any(isinstance(leaf, torch._C.Generator) and (leaf._cdata in generators) != writes for leaf in leaves):
        raise RuntimeError(f"{operation} was given a generator of another device")
    if not (reads or writes):
        return operation(*args, **kwargs)

    if fault := silent_fault(name, change_each(OnDevice, lambda tensor: tensor.on_host, args)):
        raise RuntimeError(f"on this device, {operation} {fault}")

    strangers = [leaf for leaf in leaves if isinstance(leaf, torch.Tensor) and not isinstance(leaf, OnDevice)]
    if name in ("copy", "_to_copy"):
        transfers = int(bool(strangers) or not writes)
    else:
        transfers = sum(admit(stranger, operation, name, args, kwargs) for stranger in strangers) if reads else 0
    masked = name in INDEXING and any(index is not None and index.dtype == torch.bool for index in args[1])
    counts["synchronisations"] += transfers + (name in WAITS or masked)
    counts["launches"] += not (operation.is_view or "empty" in name or name in NO_KERNEL)

    host_args, host_kwargs = change_each(OnDevice, lambda tensor: tensor.on_host, (args, kwargs))
    result = operation(*host_args, **host_kwargs | ({} if kwargs.get("device") is None else {"device": HOST}))
    if name == "copy" or not writes:
        return args[0] if name == "copy" else result
    result = change_each(torch.Tensor, OnDevice, result)
    return return_and_correct_aliasing(operation, args, kwargs, result) if reads else result


def silent_fault(name, args):
    """What CUDA would do without a word. Torch's own backward passes are beyond our reach."""
    if name == "linalg_solve_triangular" and args[0].ndim > 2 and max(args[1].shape[-2:]) > MOST_RIGHT_SIDES:
        return f"can be wrong for shape {list(args[1].shape)}"
    if name == "poisson" and (args[0] > 4e9).any():
        return "overflows"
    if name in ("index_add", "scatter_add") and torch._C._current_graph_task_id() < 0:
        dim = args[1] if name == "scatter_add" else 0
        if (args[2].sort(dim).values.diff(dim=dim) == 0).any():
            return "adds in no fixed order"
    return None


def admit(stranger, operation, name, args, kwargs):
    """Refuse a host tensor among device ones, unless CUDA accepts it. Return whether it has to be copied."""
    if name in INDEXING and isinstance(args[0], OnDevice) and any(stranger is index for index in args[1]):
        return True
    overwritten = operation._schema.is_mutable and stranger is kwargs.get("out", args[0])
    if stranger.ndim == 0 and not overwritten and (name in TAKES_HOST_SCALARS or torch.Tag.pointwise in operation.tags):
        return False
    raise RuntimeError(f"{operation} mixes the device with a host tensor of shape {list(stranger.shape)}")


class Generator(torch._C.Generator):
    def __new__(cls, device="cpu"):
        generator = torch._C.Generator(HOST)
        if torch.device(device).type == DEVICE.type:
            generators[generator._cdata] = generator
        return generator


@contextmanager
def pretend_gpu():
    """Yields the running counts of "launches" and "synchronisations"."""
    host_memory, lifted = batching.free_memory, torch._C._only_lift_cpu_tensors()
    counts.clear()
    torch._C._set_only_lift_cpu_tensors(True)  # so that torch.tensor(..., device=) is a copy that `Rules` sees
    try:
        with (
            mock.patch.object(torch, "Generator", Generator),
            mock.patch.object(batching, "free_memory", lambda at: MEMORY if at.type == "gpu" else host_memory(at)),
            torch.autograd.set_multithreading_enabled(False),
            Rules(),
        ):
            yield counts
    finally:
        torch._C._set_only_lift_cpu_tensors(lifted)
        generators.clear()
