import os
import subprocess
import sys

import pytest
from threadpoolctl import ThreadpoolController

from torchstack.runtime.threads import one_numpy_thread

FIRST_MAPS = """
import sys, numpy as np, torchstack as ts
rng = np.random.default_rng(0)
for n, time in ((60, None), (600, None), (60, np.arange(60.0) % 5)):
    coords = rng.random((n, 2))
    stack = ts.fit(coords, np.sin(9 * coords).sum(1) + rng.normal(size=n), time=time)
    stack.predict(coords, time=time).interval()
print(*sorted({"sympy", "scipy.stats", "pandas"} & set(sys.modules)))
"""


@pytest.mark.slow
def test_a_first_map_imports_none_of_the_slow_modules_that_it_does_not_need():
    def run(code):
        return set(
            subprocess.run([sys.executable, "-c", code], check=True, capture_output=True, text=True).stdout.split()
        )

    assert run(FIRST_MAPS) <= run("import sys, torchstack, gpytorch; print(*sys.modules)")


WORK_IN_THREADS = """
import multiprocessing, os, tempfile, threading, warnings
from concurrent.futures import ThreadPoolExecutor
import gpytorch, matplotlib.pyplot, numpy as np, pyro, threadpoolctl, torch, torch._dynamo, scipy.stats

def state():
    return {
        "filters": list(warnings.filters),
        "environment": dict(os.environ),
        "threads": (threading.active_count(), [x["num_threads"] for x in threadpoolctl.threadpool_info()]),
        "start method": multiprocessing.get_start_method(allow_none=True),
        "precision": torch.get_float32_matmul_precision(),
        "generator": torch.get_rng_state().tolist(),
        "plots": {name: matplotlib.rcParams[name] for name in ("svg.fonttype", "svg.hashsalt")},
    }

def work(seed):
    coords, y, X = ts.experiments.simulate("simulation2", 140, seed=seed).train
    stack = ts.fit(coords, y, X)
    stack.predict(coords, X).interval(), stack.sample(2, seed=0)
    ts.mcmc.fit(coords, y, X, num_samples=4, warmup_steps=0, num_chains=1)
    return stack

torch.set_float32_matmul_precision("medium")
before = state()
import torchstack as ts
with ThreadPoolExecutor(3) as pool, tempfile.TemporaryDirectory() as folder:
    list(pool.map(work, range(6)))[0].report(f"{folder}/page.html")
print([name for name, value in state().items() if value != before[name]])
"""


@pytest.mark.slow
def test_work_in_several_threads_leaves_the_process_as_it_was():
    import pyro  # noqa: F401  (without it, this is skipped)

    environment = os.environ | {"OMP_NUM_THREADS": "2"}
    done = subprocess.run([sys.executable, "-c", WORK_IN_THREADS], capture_output=True, text=True, env=environment)
    assert done.stdout == "[]\n", done.stdout + done.stderr


def test_limits_that_overlap_as_threads_make_them_leave_numpy_as_it_was():
    blas = ThreadpoolController().select(prefix="libscipy_openblas")
    with blas.limit(limits=2):
        first, second = one_numpy_thread(), one_numpy_thread()
        first.__enter__(), second.__enter__()
        assert all(library["num_threads"] == 1 for library in blas.info())
        first.__exit__(None, None, None), second.__exit__(None, None, None)
        assert all(library["num_threads"] == 2 for library in blas.info())
