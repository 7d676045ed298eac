"""Every feature on the pretend device, which must give the CPU's values."""

import numpy as np
import pytest
import reference as ref
import torch
from device_jobs import COORDS, JOBS, X, Y, defaults, given, run
from on_device import working_on
from pretend_gpu import DEVICE, HOST, pretend_gpu
from reference import close

import torchstack as ts
from torchstack.api import stack as file
from torchstack.distributions import PoissonMixture, mixtures
from torchstack.kernels import bessel
from torchstack.queries import targets as reading
from torchstack.runtime.tensors import snapshot
from torchstack.solvers import neighbors
from torchstack.solvers.vecchia import system as vecchia_system

pytestmark = pytest.mark.host


@pytest.mark.slow
@pytest.mark.parametrize("solver", ref.SOLVERS, ids=repr)
@pytest.mark.parametrize("job", JOBS)
def test_results_stay_on_the_device_and_equal_the_cpus(job, solver, tmp_path):
    expected = run(job, HOST, solver, tmp_path)
    with pretend_gpu():
        for output, value in zip(run(job, DEVICE, solver, tmp_path), expected, strict=True):
            assert output.device == DEVICE
            close(output, value, 1e-7)


def test_nothing_is_made_on_the_default_device(tmp_path):
    with torch.device("meta"):  # whatever forgets the input's device lands here, and fails when it is used
        for job, solver in zip((defaults, given), ref.SOLVERS, strict=True):
            assert all(output.device == HOST for output in job(HOST, solver, tmp_path))


@pytest.mark.parametrize("solver", [ts.Exact(), ts.Vecchia(neighbors=1)], ids=repr)
def test_no_solve_gets_more_right_hand_sides_than_cuda_can_take(solver):
    coords, y, _ = ref.field(5 if solver == ts.Exact() else 34)  # with one more than a tile sees
    options = {"candidates": ref.small_grid()[:1], "solver": solver}
    with pretend_gpu():
        found = ts.fit(coords, y, device=DEVICE, **options).predict(np.full((530_000, 2), 0.4)).mean[-1].item()
    close(found, ts.fit(coords, y, **options).predict([[0.4, 0.4]]).mean)


@pytest.mark.parametrize("mean", [3, 1e9, 2e9, 1e10, 1e14])
def test_poisson_draws_are_whole_and_have_their_moments_at_any_size(mean):
    with pretend_gpu():
        size = torch.full((40_000,), mean, dtype=torch.float64, device=DEVICE)
        draws = PoissonMixture.draw(0 * size, size, torch.Generator(DEVICE).manual_seed(0)).cpu()
    z = (draws - mean) / mean**0.5
    assert (draws == draws.round()).all() and abs(z.mean()) < 0.02 and abs(z.var() - 1) < 0.03  # four standard errors


def on_host(function):
    return lambda *arguments: function(*arguments).cpu()


def without_device(function):
    return lambda *arguments, **keywords: function(arguments[0])


BUGS = {
    "a table stays on the host": (bessel, "_table", on_host),
    "a result of ours is left on the host": (vecchia_system, "take", on_host),
    "SciPy is handed a device tensor": (
        neighbors,
        "Embedding",
        lambda f: lambda k, x, **_: x.numpy(),
    ),
    "a value is not moved": (mixtures, "read_value", lambda f: lambda x, like: f(x, like).cpu()),
    "targets are not moved": (reading, "snapshot", without_device),
    "a file is not moved": (file, "find_device", lambda f: lambda device, *own: f(device, *own) if own else HOST),
    "a sum has no fixed order": (vecchia_system, "add_at_", lambda f: torch.Tensor.index_add_),
    "the generator is the host's": (torch, "Generator", lambda f: lambda device: f("cpu")),
}


@pytest.mark.parametrize("bug", BUGS)
def test_the_pretend_device_catches_a_planted_bug(bug, tmp_path):
    module, name, spoil = BUGS[bug]
    with pretend_gpu(), pytest.MonkeyPatch.context() as patch:
        patch.setattr(module, name, spoil(getattr(module, name)))
        with pytest.raises((RuntimeError, TypeError, ValueError, AssertionError), match="device"):
            for job in (given, defaults):
                assert all(x.device == DEVICE for x in job(DEVICE, ref.SOLVERS[1], tmp_path)), "wrong device"


def test_the_pretend_device_counts_copies_and_waits():
    with pretend_gpu() as counts:
        x = torch.ones(3).to(DEVICE)
        x[torch.tensor([0])], x[x > 0], (2 * x).sum().item(), x.tolist(), x.view(3, 1)
        assert counts["synchronisations"] == 5 and counts["launches"] == 7


@pytest.mark.parametrize("solver", ref.SOLVERS, ids=repr)
@pytest.mark.parametrize("start", [HOST, DEVICE], ids=["from the host", "on the device"])
def test_synchronisations_and_copies_do_not_grow_with_the_candidates(solver, start):
    def count(decays, noise_ratios):
        with pretend_gpu() as counts:
            candidates = snapshot(ts.grid(decay=decays, nu=1.5, noise_ratio=noise_ratios), start)
            counts.clear()
            ts.cross_validate(candidates, COORDS, Y, X, folds=5, solver=solver, device=DEVICE)
            return counts["synchronisations"]

    one = count(1, 1)
    assert 0 < one == count(1, [1, 2, 3, 4])
    for_each_kernel = 0 if solver == ts.Exact() else 6  # Vecchia finds each kernel's neighbours on the host
    assert count([1, 2, 3], [1, 2, 3, 4]) <= one + 2 * for_each_kernel


def test_launches_and_synchronisations_do_not_grow_with_the_tasks():
    def count(copies):
        with pretend_gpu() as counts:
            ts.fit_many(np.stack([COORDS] * copies), np.stack([Y] * copies), device=DEVICE)
            return counts["launches"], counts["synchronisations"]

    count(2)  # which makes the tables that are kept
    assert count(2) == count(12)


def test_a_default_fit_and_an_interval_take_few_launches():
    (coords, y, x), (targets, _, new_x), _, _ = ts.experiments.simulate("simulation1", 400)
    with pretend_gpu() as counts:
        fit = ts.fit(coords, y, x, device=DEVICE)
        assert counts["launches"] <= 4215 and counts["synchronisations"] <= 120  # most are the weights' steps
        prediction = fit.predict(targets, new_x)
        counts.clear()
        prediction.interval()
        assert counts["launches"] <= 525


def test_large_proposals_and_weights_stay_on_the_device_and_equal_the_cpus(monkeypatch):
    monkeypatch.setattr(ts.proposals.sample, "WHOLE", 0)
    for options in ({"y": Y, "time": np.arange(30) // 10, "varying": [0]}, ref.outcomes(Y)["binomial"]):
        expected = ts.fit(COORDS, X=X, **options).held_out.mean
        with pretend_gpu() as counts:
            close(ts.fit(COORDS, X=X, device=DEVICE, **options).held_out.mean, expected, 1e-7)
            assert counts["launches"] > 3000


@pytest.mark.host
def test_the_suites_own_switch_sends_fits_and_files_to_the_device(tmp_path):
    with pretend_gpu(), working_on(DEVICE):
        stack = ts.fit([0, 1, 2, 3, 5], [1, 2, 4, 3, 1], candidates=ts.grid(decay=1, nu=0.5, noise_ratio=1))
        stack.save(tmp_path / "stack")
        assert stack.weights.device == ts.load(tmp_path / "stack").weights.device == DEVICE
