"""Split a fit and its targets among processes: the candidates here, and the rows of a fit with `Vecchia`.

Launch it with torchrun, on as many machines as you have. Run alone, it starts two processes on this one.
"""

import os

import torch
import torch.distributed as dist
from torch.distributed import run

import torchstack as ts


def work() -> None:
    device = "cpu"
    if torch.cuda.device_count() >= int(os.environ["LOCAL_WORLD_SIZE"]):
        device = f"cuda:{os.environ['LOCAL_RANK']}"
        torch.cuda.set_device(device)
    dist.init_process_group("gloo" if device == "cpu" else "nccl")

    # Every rank passes the same data, and gets the whole result.
    (coords, y, X), (new_coords, new_y, new_X), _, _ = ts.experiments.simulate("simulation3", 600)
    stack = ts.fit(coords, y, X, candidates=ts.variogram_grid(coords, y, X), group=dist.group.WORLD, device=device)
    score = ts.metrics.crps(stack.predict(new_coords, new_X, group=dist.group.WORLD), new_y)
    print(f"rank {dist.get_rank()} of {dist.get_world_size()}: test CRPS {score:.6f}\n", end="")  # in one write
    dist.destroy_process_group()


if "LOCAL_RANK" in os.environ:
    work()
else:
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    run.main(["--standalone", "--local-addr=127.0.0.1", "--nproc-per-node=2", __file__])
