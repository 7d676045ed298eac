from types import SimpleNamespace

import psutil
import pytest
import reference as ref
import torch
from reference import same

import torchstack as ts
from torchstack.runtime import batching, cgroups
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


@pytest.mark.parametrize(("free", "expected"), [(7000, 10), (2**35, 2**31 // 100), (2**37, 2**31 // 100)])
def test_batches_follow_a_gpus_free_memory_up_to_a_cap(free, expected, monkeypatch):
    for name, value in {"mem_get_info": (free, 2**38), "memory_reserved": 1500, "memory_allocated": 500}.items():
        monkeypatch.setattr(torch.cuda, name, lambda device, value=value: value)
    assert batching.batch_size(100, torch.device("cuda")) == expected


def test_progress_is_silent_off_a_terminal():
    with batching.showing(None):
        assert batching.progress_bar(10, "work").disable


JOB, STEP = "slurm/uid_7/job_9", "slurm/uid_7/job_9/step_0/task_0"
LIMITS = {
    "none": ("0::/", {"memory.max": "max"}, 9000),
    "not Linux": (None, {}, 9000),
    "container": ("0::/", {"memory.max": "5000"}, 4000),
    "full container": ("0::/", {"memory.max": "500"}, 0),
    "version 1 container": ("5:memory:/docker/f0\n1:cpu,cpuacct:/", {"memory/memory.limit_in_bytes": "5000"}, 4000),
    "version 1 unlimited": ("5:memory:/", {"memory/memory.limit_in_bytes": str(2**63 - 4096)}, 9000),
    "Slurm": (f"0::/{STEP}", {f"{STEP}/memory.max": "max", f"{JOB}/memory.max": "6000", "memory.max": "8000"}, 5000),
    "Slurm's other ranks": (
        f"0::/{STEP}",
        {f"{JOB}/memory.max": "6000", f"{JOB}/memory.stat": "anon 2500\nfile 3000\nshmem 500"},
        3000,
    ),
    "Slurm on version 1": (
        f"7:cpuset:/other\n4:memory:/{STEP}\n0::/",
        {f"memory/{JOB}/memory.limit_in_bytes": "6000", f"memory/{JOB}/memory.stat": "rss 1\ntotal_rss 2000"},
        4000,
    ),
}


@pytest.mark.parametrize("case", LIMITS)
def test_free_memory_is_the_least_that_the_machine_and_any_control_group_leave(case, monkeypatch, tmp_path):
    memberships, files, expected = LIMITS[case]
    for name, text in (files | ({} if memberships is None else {"memberships": memberships})).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(cgroups, "_MOUNT", tmp_path)
    monkeypatch.setattr(cgroups, "_MEMBERSHIPS", tmp_path / "memberships")
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=9000))
    monkeypatch.setattr(psutil.Process, "memory_info", lambda _: SimpleNamespace(rss=1000))
    monkeypatch.setattr(batching, "_free_host_memory", batching._free_host_memory.__wrapped__)
    assert batching.free_memory(torch.device("cpu")) == expected


@pytest.mark.parametrize("text", ["can't allocate memory", "not enough memory"], ids=["Linux", "Windows"])
def test_the_hosts_allocator_is_understood_and_other_errors_are_not_retried(text):
    def work(part, message=f"DefaultCPUAllocator: {text}: you tried to allocate 80000000000 bytes."):
        if part.stop - part.start > 2:
            raise RuntimeError(message)
        return part.stop

    assert batching.in_batches(work, 5, 4) == [2, 4, 5]
    with pytest.raises(RuntimeError, match="shapes"):
        batching.in_batches(lambda part: work(part, "shapes differ"), 5, 4)
