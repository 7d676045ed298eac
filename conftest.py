"""Settings for all tests, and the names that the docstrings' examples use."""

import importlib
import os
import sys
from contextlib import ExitStack, suppress
from pathlib import Path

import numpy as np
import pytest
import reference
import tqdm
from on_device import working_on
from optional_packages import missing_package

import torchstack as ts

os.environ["MPLBACKEND"] = "Agg"
with suppress(ModuleNotFoundError):
    from hypothesis import HealthCheck, settings

    repeatable = {"derandomize": True, "deadline": None, "database": None}
    settings.register_profile("quick", max_examples=25, suppress_health_check=list(HealthCheck), **repeatable)
    settings.load_profile("quick")


def pytest_addoption(parser):
    choices = "cpu", "cuda", "pretend"
    parser.addoption("--device", choices=choices, default=reference.DEVICE, help="by default cuda, if there is one")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol(item):
    """Run a test and its fixtures on the device."""
    device = item.config.getoption("device")
    if item.get_closest_marker("host") or (device == "pretend" and item.get_closest_marker("real_device")):
        device = "cpu"
    with ExitStack() as stack:
        if device == "pretend":
            from pretend_gpu import DEVICE, pretend_gpu

            stack.enter_context(pretend_gpu())
            device = DEVICE
            with suppress(ModuleNotFoundError):  # that device exists in one thread only
                stack.enter_context(importlib.import_module("dask").config.set(scheduler="synchronous"))
        if device != "cpu":
            stack.enter_context(working_on(device))
        reference.DEVICE = device
        return (yield)


class Layer(pytest.Package):
    def collect(self):
        """Import it as a user does. If that failed in pytest's hands, half-made modules would stay behind."""
        try:
            importlib.import_module(f"torchstack.{self.name}")
        except ImportError as error:
            if package := missing_package(error):
                pytest.skip(f"torchstack.{self.name} needs {package}")
            raise
        return super().collect()


def pytest_collect_directory(path, parent):
    is_layer = path.parent == Path(ts.__file__).parent and (path / "__init__.py").exists()
    return Layer.from_parent(parent, path=path) if is_layer else None


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report(collector):
    report = yield
    return _skip_if_a_package_is_missing(report, report.call, collector.path)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    return _skip_if_a_package_is_missing((yield), call, item.path)


def _skip_if_a_package_is_missing(report, call, path):
    if call.excinfo and (package := missing_package(call.excinfo.value)):
        report.outcome, report.longrepr = "skipped", (str(path), 1, f"Skipped: needs {package}")
    return report


@pytest.fixture
def forbid_work(monkeypatch):
    """Call it to fail the test at any later long work. All of that opens a bar, even if it is hidden."""

    def fail(bar):
        raise AssertionError("the work began")

    return lambda: monkeypatch.setattr(tqdm.tqdm, "__enter__", fail)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.fixture(autouse=True, scope="session")
def example_names(doctest_namespace, tmp_path_factory):
    (coords, y, X), (new_coords, _, new_X), _, _ = ts.experiments.simulate("simulation4", 65, num_test=5)
    candidates = ts.grid(decay=[2, 8], nu=0.5, noise_ratio=[0.1, 1])
    doctest_namespace.update(
        coords=coords, y=y, X=X, new_coords=new_coords, new_X=new_X, candidates=candidates,
        stack=ts.fit(coords, y, X, candidates=candidates), folder=tmp_path_factory.mktemp("examples"), ts=ts, np=np,
        metrics=ts.metrics, experiments=ts.experiments,
    )  # fmt: skip
    optional = {"xr": "xarray", "gpd": "geopandas"} | {name: f"torchstack.{name}" for name in ("plot", "raster", "geo")}
    for name, module in optional.items():
        with suppress(ImportError):  # the examples that use it are then skipped with their own module
            doctest_namespace[name] = importlib.import_module(module)
