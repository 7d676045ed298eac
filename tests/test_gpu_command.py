"""``python -m benchmarks.gpu``, and the start of this suite, on a machine with no optional package."""

import subprocess
import sys
from pathlib import Path

import pytest
from optional_packages import OPTIONAL

pytestmark = [pytest.mark.slow, pytest.mark.host]


def run_bare(module, *arguments, first=""):
    hide = f"import runpy, sys; sys.modules.update(dict.fromkeys({[*OPTIONAL, 'gpboost']}))"
    program = f"{hide}\n{first}\nrunpy.run_module({module!r}, run_name='__main__')"
    options = {"cwd": Path(__file__).parents[1], "capture_output": True, "text": True, "check": False}
    return subprocess.run([sys.executable, "-c", program, *arguments], **options)


def test_the_command_skips_by_name_what_needs_a_package():
    done = run_bare("benchmarks.gpu", "jobs", "heights", "--device", "cpu")
    assert done.returncode == 0, done.stdout + done.stderr
    assert "skipped nuts, Exact: needs pyro" in done.stdout and "ok      from the fit to the map" in done.stdout


def test_a_small_disagreement_fails_the_command_and_the_other_checks_still_run():
    spoil = """
from benchmarks.gpu import agreement
import torch
def drifts(device, solver, folder, calls=[]):
    calls.append(None)
    return [torch.tensor(1 + 1e-6 * len(calls), dtype=torch.float64)]
agreement.device_jobs.JOBS[:] = drifts, agreement.device_jobs.given
"""
    done = run_bare("benchmarks.gpu", "jobs", "--device", "cpu", first=spoil)
    assert done.returncode == 1 and "2 ok, 0 skipped, 2 failed" in done.stdout, done.stdout + done.stderr


def test_the_suite_starts_and_names_what_it_skips(monkeypatch):
    monkeypatch.setenv("PYTEST_DISABLE_PLUGIN_AUTOLOAD", "1")  # some of the hidden packages are plugins
    monkeypatch.delenv("PYTEST_ADDOPTS", raising=False)
    done = run_bare("pytest", "--collect-only", "-q", "-rs")
    assert done.returncode == 0, done.stdout[-3000:] + done.stderr
    assert "needs pyro" in done.stdout and "tests/solvers/test_vecchia.py::" in done.stdout
