"""The paper's comparison, over sizes and replicates."""

from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np

from ..api import Stack, fit
from ..inputs import as_count
from ..runtime.batching import progress_bar, showing
from ..runtime.extras import needs_extra
from .comparison import compare, timed
from .simulation import Setting, Simulation, paper_options, read_setting, simulate

_METHODS = "means", "densities", "nuts", "default"


def study(
    setting: str | Setting,
    n: int | Sequence[int] = (200, 400),
    replicates: int = 20,
    *,
    methods: Sequence[str] = _METHODS,
    num_test: int = 100,
    nuts: dict[str, Any] | None = None,
    seed: int = 0,
    progress: bool | None = None,
) -> Any:
    """Simulate a setting again and again, and `compare` the methods on each data set. It needs the ``tables`` extra.

    NUTS takes a minute or so for each data set, and the others about a second.

    Args:
        setting: As in `simulate`.
        n: The numbers of training sites.
        replicates: The data sets of each size.
        methods: Any of "means", "densities" and "nuts", with the paper's candidates, priors and folds; and "default",
            which is `fit` with no options.
        num_test: The further sites at which they are scored.
        nuts: Keywords for `mcmc.fit`, beside the paper's priors.
        seed: For the data and the fits.
        progress: As in `fit`.

    Returns:
        A data frame with a row for each n, replicate and method, and one for the oracle. It has the columns of
        `compare`. For "default" and "nuts" it also has the 95% intervals of the range, the sill and the nugget, as in
        range_lower and range_upper, beside range_true and range_covered.

    Example:
        >>> table = experiments.study("simulation1", n=40, replicates=1, methods=["densities"], num_test=10)
        >>> list(table.method)
        ['densities', 'oracle']
    """
    with needs_extra("tables", "pandas", "study"):
        import pandas as pd

    setting, methods = read_setting(setting), [methods] if isinstance(methods, str) else list(methods)
    if not methods or not set(methods) <= set(_METHODS):
        raise ValueError(f"methods must be some of {_METHODS}; got {methods}")
    sizes = [as_count(size, "n", 10) for size in np.ravel(np.array(n, object))]
    jobs = list(product(sizes, range(as_count(replicates, "replicates"))))
    num_test, seed, rows = as_count(num_test, "num_test"), as_count(seed, "seed", 0), []
    with showing(progress), progress_bar(len(jobs), "data sets") as bar:
        for size, replicate in jobs:
            own_seed = int(np.random.default_rng([seed, size, replicate]).integers(2**31))
            data = simulate(setting, size + num_test, num_test=num_test, seed=own_seed)
            found = _scores(setting, data, methods, nuts or {}, own_seed)
            rows += [{"n": size, "replicate": replicate, "method": name} | row for name, row in found.items()]
            bar.update()
    return pd.DataFrame(rows)


def _scores(
    setting: Setting, data: Simulation, methods: list[str], nuts: dict[str, Any], seed: int
) -> dict[str, dict[str, Any]]:
    options = paper_options(setting)
    options["nuts"] |= {"progress": False} | nuts
    table = compare(*data, methods=[name for name in methods if name != "default"], seed=seed, **options)
    if "default" in methods:
        table.fits["default"], seconds = timed(fit, *data.train, progress=False)
        table["default"] = compare({"default": table.fits["default"]}, data.test, data.latent)["default"]
        table["default"]["seconds"] = seconds
    truth = {"range": data.oracle.kernel.effective_range.item(), "sill": setting.sill, "nugget": setting.nugget}
    has_posterior = {"nuts", "default"}
    return {
        x: table[x] | (_intervals(table.fits[x], truth) if x in has_posterior else {}) for x in [*methods, "oracle"]
    }


def _intervals(stack: Stack, truth: dict[str, float]) -> dict[str, float]:
    found: dict[str, float] = {}
    for name, value in truth.items():
        lower, upper = (end.item() for end in getattr(stack, name).interval(0.95))
        found |= {f"{name}_lower": lower, f"{name}_upper": upper, f"{name}_true": value}
        found[f"{name}_covered"] = float(lower <= value <= upper)
    return found
