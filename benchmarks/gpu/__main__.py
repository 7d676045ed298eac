"""Check the package on a device against the CPU, and time it. Any disagreement or error makes the exit status 1."""

import argparse
import math
import platform
import sys
import time
import traceback
from collections.abc import Callable
from functools import partial

import torch
from optional_packages import missing_package

from . import agreement, probes, timings

PARTS = "jobs", "heights", "probes", "timings"


def read_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser("python -m benchmarks.gpu", description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; by default all")
    parser.add_argument("--device", default="cuda", help="cuda by default")
    parser.add_argument(
        "--minutes",
        type=float,
        default=8,
        help="8 by default. The checks always run in full, and the timings grow to fill what time is left",
    )
    arguments = parser.parse_intermixed_args()
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"unknown parts {sorted(unknown)}; choose from {', '.join(PARTS)}")
    if not 0 < arguments.minutes < math.inf:
        parser.error(f"--minutes must be a number greater than 0; got {arguments.minutes}")
    if arguments.device.partition(":")[0] not in ("cuda", "cpu"):
        parser.error(f"--device must be cuda, one such as cuda:1, or cpu; got {arguments.device}")
    try:
        arguments.device = torch.ones(1, dtype=torch.float64, device=arguments.device).device
    except (AssertionError, RuntimeError, TypeError) as error:
        parser.error(f"cannot use --device {arguments.device}: {error}\nWithout a GPU, pass --device cpu")
    if arguments.device.type == "cuda":
        torch.cuda.set_device(arguments.device)  # timings wait for the current one
    return arguments


def attempt(name: str, check: Callable[[], str]) -> str:
    """Print what a check found, and return its verdict. One failure must not cost the other results."""
    try:
        verdict, text = "ok", check()
    except AssertionError as error:  # a disagreement, whose traceback would say nothing more
        verdict, text = "FAILED", str(error) or traceback.format_exc()
    except Exception as error:
        package = missing_package(error)
        verdict, text = ("skipped", f"needs {package}") if package else ("FAILED", traceback.format_exc())
    print(f"  {verdict:<8}{name}: {text}", flush=True)
    return verdict


def main() -> int:
    start, arguments = time.monotonic(), read_arguments()
    device, deadline = arguments.device, start + 60 * arguments.minutes
    name = torch.cuda.get_device_name(device) if device.type == "cuda" else "The CPU itself"
    print(f"{name} against the CPU (threads: {torch.get_num_threads()})", end="; ")
    print(f"torch {torch.__version__}, Python {platform.python_version()}", flush=True)
    checks = {
        "jobs": agreement.jobs(device),
        "heights": {"from the fit to the map": partial(agreement.heights, device)},
        "probes": {probe.__name__.replace("_", " "): partial(probe, device) for probe in probes.PROBES},
        "timings": timings.within(deadline, device),
    }
    verdicts: dict[str, list[str]] = {"ok": [], "skipped": [], "FAILED": []}
    for part in filter(lambda part: part in (arguments.parts or PARTS), PARTS):
        print(f"\n{part}, from {time.monotonic() - start:.0f} s", flush=True)
        for name, check in checks[part].items():
            verdicts[attempt(name, check)].append(name)
    counts = ", ".join(f"{len(names)} {verdict.lower()}" for verdict, names in verdicts.items())
    print(f"\n{counts}, in {(time.monotonic() - start) / 60:.1f} minutes", *verdicts["FAILED"], sep="\n  FAILED  ")
    return int(bool(verdicts["FAILED"]))


if __name__ == "__main__":
    sys.exit(main())
