"""Real gloo processes on loopback. This file is also the program that each rank runs."""

import contextlib
import datetime
import os
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest
import reference as ref
import torch
import torch.distributed as dist

import torchstack as ts
from torchstack.conjugate import local_sill, scoring
from torchstack.runtime.ranks import Rows, among
from torchstack.runtime.tensors import tensors_in
from torchstack.solvers import neighbors
from torchstack.solvers.exact import dense
from torchstack.solvers.vecchia import system as vecchia_system

COORDS, Y, X = ref.field(30)


@pytest.mark.slow
def test_three_ranks_agree_with_one_process_and_fail_together(tmp_path):
    environment = os.environ | {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    environment["PYTHONPATH"] = os.path.dirname(ref.__file__)
    command = [sys.executable, __file__, str(tmp_path / "rendezvous")]
    ranks = [
        subprocess.Popen([*command, str(rank)], env=environment, stderr=subprocess.PIPE, text=True) for rank in range(3)
    ]
    try:
        errors = [rank.communicate(timeout=400)[1] for rank in ranks]
    finally:
        for rank in ranks:
            rank.kill()
    assert [rank.returncode for rank in ranks] == [0, 0, 9], "\n".join(errors)


def test_without_a_group_torch_distributed_is_never_used(monkeypatch):
    monkeypatch.setattr(ts.runtime.ranks, "dist", None)
    assert ts.fit(COORDS, Y, X).predict(COORDS, X).mean.isfinite().all()


def test_a_collective_runs_with_the_datas_gpu_as_the_current_one(monkeypatch):
    current, seen = [], []

    @contextlib.contextmanager
    def make_current(device):
        current.append(device)
        yield
        current.pop()

    def all_gather_object(messages, message, group):
        seen.append(list(current))
        messages[0] = message

    alone = {"is_initialized": lambda: True, "ProcessGroup": str, "get_world_size": lambda group: 1}
    monkeypatch.setattr(ts.runtime.ranks, "dist", SimpleNamespace(all_gather_object=all_gather_object, **alone))
    monkeypatch.setattr(torch.cuda, "device", make_current)
    for device in ("cuda:3", "cpu", "no such device"):
        with pytest.raises((ValueError, RuntimeError), match="29 rows|device string"):  # its error is still shared
            ts.fit(COORDS, Y[1:], device=device, group="group")
    assert seen == [[torch.device("cuda:3")], [], []]


@pytest.mark.host
def test_sums_on_the_host_travel_through_a_gpu_under_nccl(monkeypatch):
    from pretend_gpu import DEVICE, pretend_gpu

    def collective(values, *source, group):
        assert values.device == DEVICE
        values.mul_(1 if source else 2)

    alone = {"get_world_size": lambda _: 1, "get_rank": lambda _: 0, "get_global_rank": lambda _, rank: rank}
    nccl = SimpleNamespace(get_backend=lambda _: "nccl", all_reduce=collective, broadcast=collective, **alone)
    monkeypatch.setattr(ts.runtime.ranks, "dist", nccl)
    monkeypatch.setattr(ts.runtime.ranks, "_exchange", lambda *_: None)
    monkeypatch.setattr(torch.Tensor, "cuda", lambda values: values.to(DEVICE))
    nccl.is_initialized, nccl.ProcessGroup, values = lambda: True, str, torch.arange(3.0)
    with among("group", None), pretend_gpu():
        rows = Rows(3)
        rows.add_up(values)
        joined = rows.join(values)
    assert joined.is_cpu and joined.tolist() == [0, 2, 4]


def fit_alone(cases, group):
    """Each is fitted by one process, and sent to the others."""
    shares = [None] * 3
    dist.all_gather_object(shares, [ts.fit(**options) for options in cases[group.rank() :: 3]], group)
    return [shares[i % 3][i // 3] for i in range(len(cases))]


def results_equal_the_single_process_ones(group):
    cases = [{}, {"candidates": ref.small_grid()[:2], "method": "means"}]  # the second has fewer candidates than ranks
    for options in [*cases, {"candidates": ref.small_grid(), "folds": 4, "solver": ts.Vecchia(neighbors=5)}]:
        shared, alone = ts.fit(COORDS, Y, X, group=group, **options), ts.fit(COORDS, Y, X, **options)
        ref.close(shared.weights, alone.weights)
        ref.same(shared.held_out, alone.held_out)
        for m in (0, 2, 30):
            ref.same(shared.predict(COORDS[:m], X[:m], group=group), alone.predict(COORDS[:m], X[:m]))
    for name, options in ref.outcomes(Y).items():
        options |= {"candidates": None if name == "hurdle" else ts.grid(decay=3, nu=0.5, noise_ratio=1, sill=[1, 2])}
        fits = (ts.fit(COORDS, group=x, **options) for x in (group, None))
        ref.same(
            *(
                fit.predict(COORDS[:4], group=x, **ref.unit_size(fit))
                for fit, x in zip(fits, (group, None), strict=True)
            )
        )
    return shared


def vecchias_rows_are_split_and_their_sums_are_those_of_one_process(group):
    coords, y, covariates = ref.field(200)
    repeated, solver = coords[np.arange(200) % 70], ts.Vecchia(neighbors=6)
    cases = [
        {},
        {"folds": 4, "method": "means"},
        {"folds": np.arange(200) // 2, "trend": "flexible"},
        {"coords": repeated},
        {"coords": repeated, "time": np.arange(200) // 70},
        {"y": np.c_[y, y * covariates[:, 0]]},
        {"coords": coords[:3], "y": y[:3], "X": None, "candidates": ref.small_grid(), "local_sill": True},
        *(options | {"X": None} for options in (ref.outcomes(y) | ref.classes(y)).values()),
    ]
    cases = [{"coords": coords, "y": y, "X": covariates, "solver": solver} | case for case in cases]
    for options, alone in zip(cases, fit_alone(cases, group), strict=True):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(local_sill, "_BLOCK_ROWS", (30, 30))
            shared = ts.fit(**options, group=group)
        ref.close(shared.weights, alone.weights, 1e-8)
        ref.close(shared.log_marginal_likelihood, alone.log_marginal_likelihood, 1e-8)
        ref.same(shared.held_out, alone.held_out)

    with among(group, None):
        few, total = Rows(2), torch.ones(1)  # more ranks than rows
    few.add_up(total)
    assert total == 1 and few.join(torch.arange(2)[few.mine]).tolist() == [0, 1]

    searched, regressed, pickled = [], [], []
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(neighbors, "earlier", noting(neighbors.earlier, searched, len))
        patch.setattr(
            vecchia_system, "krige_locally", noting(vecchia_system.krige_locally, regressed, lambda x: len(x[1][0]))
        )
        send = dist.all_gather_object
        patch.setattr(dist, "all_gather_object", lambda out, x, group: pickled.append(x) or send(out, x, group))
        stack = ts.fit(coords, y, candidates=ref.small_grid()[:1], solver=solver, group=group)
    assert searched == regressed and searched in ([66], [67])
    assert max(tensor.numel() for tensor in [total, *tensors_in(pickled)]) < 10
    assert stack.predict(coords, group=group).mean.isfinite().all()  # which checks that all hold the same stack


def noting(function, log, measure):
    def noted(*arguments):
        result = function(*arguments)
        log.append(measure(result))
        return result

    return noted


def a_rank_that_fails_among_the_sums_leaves_none_waiting(group, odd):
    options = {"candidates": ref.small_grid(), "solver": ts.Vecchia(neighbors=5), "local_sill": True}
    for module, name in ((vecchia_system, "krige_locally"), (scoring, "held_out"), (local_sill, "window_sums")):
        with pytest.MonkeyPatch.context() as patch, pytest.raises((RuntimeError, ZeroDivisionError), match="division"):
            if odd:
                patch.setattr(module, name, lambda *_: 1 / 0)
            ts.fit(COORDS, Y, group=group, **options)

    def short_of_memory(regression, products, *others):
        if len(products.ok) > 1:
            raise torch.OutOfMemoryError("the device is full")
        return original(regression, products, *others)

    with pytest.MonkeyPatch.context() as patch:
        original = scoring.held_out
        if odd:
            patch.setattr(scoring, "held_out", short_of_memory)
        halved = ts.fit(COORDS, Y, group=group, **options)
    ref.close(halved.weights, ts.fit(COORDS, Y, **options).weights, 1e-8)


def differences_and_errors_reach_every_rank(group, stack, odd):
    differences = {
        "data": {"y": Y + odd},
        "candidates": {"candidates": ts.grid(decay=1, nu=1 + 1e-6 * odd, noise_ratio=1)},
        "priors": {"prior": ts.Prior(shape=1 + odd)},
        "folds": {"folds": 3 + odd},
        "options": {"solver": ts.Vecchia(neighbors=3 + odd)},
    }
    with pytest.raises(ValueError, match="different options"):
        ts.fit(COORDS, Y, local_sill=bool(odd), group=group)
    for name, change in differences.items():
        with pytest.raises(ValueError, match=f"ranks 0 and 1 hold different {name}"):
            ts.fit(COORDS, **{"y": Y, "candidates": ref.small_grid()} | change, group=group)
    amounts = ts.propose(COORDS, np.exp(Y * (1 + odd) / 9 + odd * COORDS[:, 0]), family="lognormal")
    with pytest.raises(ValueError, match="different candidates"):
        ts.fit(COORDS, **ref.outcomes(Y)["hurdle"], candidates=amounts, group=group)
    with pytest.raises(ValueError, match="different targets"):
        stack.predict(COORDS + odd, X, group=group)
    with pytest.raises(ValueError if odd else RuntimeError, match="y has 29 rows"):
        ts.fit(COORDS, Y[odd:], group=group)
    with pytest.raises(ValueError, match="gradients do not cross ranks"):
        ts.fit(COORDS, torch.tensor(Y, requires_grad=True), group=group)
    with pytest.MonkeyPatch.context() as patch, pytest.raises((RuntimeError, ZeroDivisionError), match="division"):
        if odd:
            patch.setattr(dense, "assemble", lambda *_: 1 / 0)
        ts.fit(COORDS, Y, candidates=ref.small_grid(), group=group)


def a_death_is_an_error_for_the_others(group, dies):
    if dies:
        dense.assemble = lambda *_: os._exit(9)
    with pytest.raises(RuntimeError, match="(?i)connection|closed|peer"):
        ts.fit(COORDS, Y, candidates=ref.small_grid(), group=group)


if __name__ == "__main__":
    rank, timeout = int(sys.argv[2]), datetime.timedelta(seconds=120)
    torch.set_num_threads(1)
    dist.init_process_group("gloo", init_method=f"file://{sys.argv[1]}", rank=rank, world_size=3, timeout=timeout)
    stack = results_equal_the_single_process_ones(dist.group.WORLD)
    vecchias_rows_are_split_and_their_sums_are_those_of_one_process(dist.group.WORLD)
    a_rank_that_fails_among_the_sums_leaves_none_waiting(dist.group.WORLD, odd=rank == 1)
    differences_and_errors_reach_every_rank(dist.group.WORLD, stack, odd=int(rank == 1))
    a_death_is_an_error_for_the_others(dist.group.WORLD, dies=rank == 2)
    os._exit(0)  # a broken group cannot be shut down
