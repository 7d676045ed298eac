from types import SimpleNamespace

import psutil
import pytest
import reference as ref
import torch
from reference import same

import torchstack as ts
from torchstack.runtime import batching
from torchstack.solvers.exact import dense

COORDS, Y, X = ref.field(50)


def test_running_out_of_memory_halves_the_batch(monkeypatch):
    expected, assemble, sizes = ts.cross_validate(ref.small_grid(), COORDS, Y), dense.assemble, []

    def scarce(diagonal, runs):
        sizes.append(len(diagonal))
        if len(diagonal) > room:
            raise torch.OutOfMemoryError
        return assemble(diagonal, runs)

    monkeypatch.setattr(dense, "assemble", scarce)
    room = 2
    same(ts.cross_validate(ref.small_grid(), COORDS, Y), expected, 1e-12)
    assert sizes == [8, 4, 2, 2, 2, 2]
    room = 0
    with pytest.raises(torch.OutOfMemoryError):
        ts.cross_validate(ref.small_grid(), COORDS, Y)


def test_batches_follow_a_gpus_free_memory(monkeypatch):
    for name, value in {"mem_get_info": (7000, 9000), "memory_reserved": 1500, "memory_allocated": 500}.items():
        monkeypatch.setattr(torch.cuda, name, lambda device, value=value: value)
    assert batching.batch_size(100, torch.device("cuda")) == 10


def test_progress_is_silent_off_a_terminal():
    assert batching.progress_bar(10, "work", None).disable


@pytest.mark.parametrize(("limit", "expected"), [("max\n", 9000), ("5000\n", 4000), ("500\n", 0)])
def test_free_memory_is_the_lesser_of_the_machines_and_the_containers(limit, expected, monkeypatch, tmp_path):
    (tmp_path / "memory.max").write_text(limit)
    monkeypatch.setattr(batching, "Path", lambda _: tmp_path / "memory.max")
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=9000))
    monkeypatch.setattr(psutil.Process, "memory_info", lambda _: SimpleNamespace(rss=1000))
    monkeypatch.setattr(batching, "_free_host_memory", batching._free_host_memory.__wrapped__)
    assert batching.free_memory(torch.device("cpu")) == expected
