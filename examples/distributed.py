"""Split the candidates and the targets among processes: torchrun --nproc-per-node 2 examples/distributed.py"""

import os

import torch
import torch.distributed as dist

import torchstack as ts

device = "cpu"
if torch.cuda.device_count() >= int(os.environ["LOCAL_WORLD_SIZE"]):
    device = f"cuda:{os.environ['LOCAL_RANK']}"
    torch.cuda.set_device(device)
dist.init_process_group("gloo" if device == "cpu" else "nccl")

# Every rank passes the same data, and gets the whole result.
(coords, y, X), (new_coords, new_y, new_X), _, _ = ts.experiments.simulate("simulation3", 600)
stack = ts.fit(coords, y, X, candidates=ts.variogram_grid(coords, y, X), group=dist.group.WORLD, device=device)
prediction = stack.predict(new_coords, new_X, group=dist.group.WORLD)
print(
    f"rank {dist.get_rank()} of {dist.get_world_size()}: test CRPS {ts.metrics.crps(prediction, new_y):.6f}\n", end=""
)
dist.destroy_process_group()
