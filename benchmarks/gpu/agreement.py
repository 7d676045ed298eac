"""The same work on the device and on the CPU must give the same values."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any
from unittest import mock

import device_jobs
import numpy as np
import torch
from fields import lattice
from reference import SOLVERS
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_map_only

import torchstack as ts

from . import ROOT

HOST = torch.device("cpu")
TOLERANCES = {torch.float64: 1e-7, torch.float32: 1e-5}


def compare(found: Sequence[Tensor], expected: Sequence[Tensor]) -> str:
    """Raise if any value differs by more than its type's tolerance, relative to 1 plus its size."""
    errors = []
    for position, (own, other) in enumerate(zip(found, expected, strict=True)):
        own, other, tolerance = own.detach().cpu(), other.detach().cpu(), TOLERANCES.get(other.dtype, 0)
        torch.testing.assert_close(own, other, rtol=tolerance, atol=tolerance, msg=f"result {position}: {{}}".format)
        errors.append(((own - other).abs() / (1 + other.abs())).nan_to_num(0).max().item())
    return f"agrees to {max(errors):.0e}" if max(errors) else "identical"


class _DrawOnHost(TorchFunctionMode):
    """Runs each call that takes a generator on the host."""

    def __torch_function__(self, function: Callable, types: Any, args: tuple = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if not any(isinstance(x, torch._C.Generator) for x in (*args, *kwargs.values())):
            return function(*args, **kwargs)
        on_host = {"device": HOST} if "device" in kwargs else {}
        result = function(*tree_map_only(Tensor, Tensor.cpu, args), **kwargs | on_host)
        if function.__name__.endswith("_"):
            return args[0].copy_(result)
        return result.to(kwargs["device"] if on_host else args[0].device)


class _HostGenerator(torch._C.Generator):
    def __new__(cls, device: Any = None) -> Any:
        return torch._C.Generator(HOST)


@contextmanager
def _the_hosts_random_numbers() -> Iterator[None]:
    """A seed gives other numbers on each kind of device. With the same ones, draws can be compared value by value."""
    with mock.patch.object(torch, "Generator", _HostGenerator), _DrawOnHost():
        yield


def _job(job: Callable, solver: Any, device: torch.device) -> str:
    with TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):  # of data that is made to be odd
        expected = device_jobs.run(job, HOST, solver, Path(folder))
        with _the_hosts_random_numbers():
            found = device_jobs.run(job, device, solver, Path(folder))
    assert all(x.device == device for x in found), f"the results are on {[str(x.device) for x in found]}"
    return compare(found, expected)


def jobs(device: torch.device) -> dict[str, Callable[[], str]]:
    return {
        f"{job.__name__}, {type(solver).__name__}": partial(_job, job, solver, device)
        for job in device_jobs.JOBS
        for solver in SOLVERS
    }


def read_heights() -> tuple[np.ndarray, np.ndarray]:
    """The quickstart's 1,000 longitudes and latitudes, and their heights."""
    table = np.loadtxt(ROOT / "examples" / "heights.csv", delimiter=",", skiprows=1)
    return table[:, :2], table[:, 2]


def heights(device: torch.device) -> str:
    """The default fit of four fifths of the heights, its map, and its scores on the other fifth."""
    coords, y = read_heights()
    seen, results = np.random.default_rng(0).permutation(len(y)) < 800, []
    for where in (HOST, device):
        stack = ts.fit(coords[seen], y[seen], lonlat=True, device=where)
        layers, unseen = stack.predict(lattice(coords, 200)), stack.predict(coords[~seen])
        results.append([x / y.std() for x in (layers.mean, layers.stddev, *layers.interval())])
    rmse, coverage = (score(unseen, y[~seen]).item() for score in (ts.metrics.rmse, ts.metrics.coverage))
    text = f"200 unseen heights: spread {y[~seen].std():.0f} m, RMSE {rmse:.0f} m, {coverage:.1%} in their 95% interval"
    assert rmse < y[~seen].std() / 2 and coverage > 0.9, text
    return f"{compare(*reversed(results))}; {text}"
