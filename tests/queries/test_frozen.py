"""A frozen stack predicts as the stack does, and every transform of torch works through it."""

import io

import numpy as np
import pandas as pd
import pytest
import reference as ref
import torch
from gpytorch.kernels import RBFKernel
from reference import close
from torch.autograd import forward_ad, functional

import torchstack as ts

pytestmark = pytest.mark.host
COORDS, Y, X = ref.field(70)
X = np.c_[X, np.sin(3 * Y)]
RNG = np.random.default_rng(1)
NEW, NEW_X = torch.from_numpy(RNG.random((6, 2))), torch.from_numpy(1.5 * RNG.normal(size=(6, 2)))
CASES = ref.outcomes(Y) | {
    "default": {"y": Y * (1 + 3 * COORDS[:, 0])},
    "any smoothness": {"y": Y, "candidates": ts.grid(decay=[3, 9], nu=[0.3, 1.75, 6], noise_ratio=0.1)},
    "any kernel": {"y": Y, "candidates": [ts.ConjugateGP(RBFKernel().double().requires_grad_(False), 0.1)]},
    "several": {"y": np.c_[Y, np.cos(Y)]},
    "varying": {"y": Y, "varying": [0], "relative_noise": 1 + COORDS[:, 0]},
    "lonlat": {"y": Y, "lonlat": True},
    "extra zeros": {"y": RNG.poisson(20, 70) * (RNG.random(70) < 0.6), "family": "poisson"},
}


def moments(stack, *where, **options):
    prediction = stack.predict(*where, **options)
    return torch.stack([prediction.mean, prediction.stddev])


@pytest.mark.filterwarnings("ignore:.*(wild|held-out|far|batching rule)")
@pytest.mark.parametrize("case", CASES)
def test_it_is_the_prediction_also_when_exported_and_mapped(case):
    stack = ts.fit(COORDS, X=X, **CASES[case])
    for target in ("signal", "response", *["outcome"] * (not {"trials", "exposure"} & set(CASES[case]))):
        frozen, expected = stack.freeze(target), moments(stack, NEW, NEW_X, target=target)
        close(torch.stack(frozen(NEW, NEW_X)), expected, 1e-7)
    if case != "any kernel":  # GPyTorch's own compare their inputs
        close(torch.stack(torch.func.vmap(frozen)(NEW, NEW_X)), expected, 1e-7)
    if case in ("default", "any smoothness", "varying", "hurdle", "binomial", "logit"):
        sites = {0: torch.export.Dim("sites")}
        program = torch.export.export(frozen, (NEW[:4], NEW_X[:4]), dynamic_shapes=(sites, sites))
        close(torch.stack(program.module()(NEW, NEW_X)), expected, 1e-7)


def test_dates_classes_and_random_effects_go_in_as_numbers():
    days, soil, crew = np.arange(70) * 13, np.arange(70) % 3, np.arange(70) % 4
    table = pd.DataFrame({"soil": np.array(["clay", "loam", "peat"])[soil], "x": X[:, 0], "crew": crew})
    stack = ts.fit(
        COORDS, Y + soil + np.sin(days / 58), table, time=days.astype("M8[D]") + 9000, terms=[ts.Random("crew")]
    )
    found = stack.freeze()(NEW, torch.tensor(np.c_[soil, X[:, 0], crew][:6]), torch.tensor(9900.0 + days[:6]))
    close(torch.stack(found), moments(stack, NEW, table[:6], time=days[:6].astype("M8[D]") + 9900), 1e-7)


@pytest.mark.parametrize("case", ["default", "any smoothness", "lognormal"])
def test_its_second_derivatives_are_the_finite_differences_of_the_stacks_gradient(case):
    stack = ts.fit(COORDS, X=X, **CASES[case])
    frozen, point = stack.freeze(), torch.cat([NEW[0], NEW_X[0] / 3])

    def gradient(at):
        return functional.jacobian(lambda z: moments(stack, z[None, :2], z[None, 2:]).sum(), at)

    def total(z):
        return sum(frozen(z[:2], z[2:]))

    expected = torch.stack([(gradient(point + h) - gradient(point - h)) / 2e-6 for h in 1e-6 * torch.eye(4).double()])
    close(torch.func.hessian(total)(point), expected, 1e-3)
    close(functional.hessian(total, point), expected, 1e-3)
    close(torch.func.jvp(total, (point,), (point,))[1], gradient(point) @ point, 1e-6)


def test_the_curvature_is_right_on_a_site_itself():
    frozen = ts.fit(COORDS, Y, candidates=ts.grid(decay=4, nu=2.5, noise_ratio=0.01)).freeze()
    site, curvature = torch.from_numpy(COORDS[0]), torch.func.hessian(lambda place: frozen(place)[0])
    close(curvature(site), curvature(site + 1e-7), 1e-3)


def test_its_state_is_in_its_buffers():
    frozen, file = ts.fit(COORDS, Y, X).freeze(), io.BytesIO()
    expected = torch.stack(frozen(NEW, NEW_X))
    torch.save(frozen, file)
    single = torch.load(io.BytesIO(file.getvalue()), weights_only=False).float()
    assert not list(frozen.parameters()) and single(NEW.float(), NEW_X.float())[0].dtype == torch.float32
    close(torch.stack(single(NEW, NEW_X)), expected, 1e-2)
    close(torch.stack(torch.func.functional_call(single, frozen.state_dict(), (NEW, NEW_X))), expected)
    with pytest.raises(ValueError, match=r"X must have the shape \[6, 2\]"):
        frozen(NEW)


@pytest.mark.parametrize("solver", ref.SOLVERS, ids=repr)
@pytest.mark.parametrize("nu", [1.25, 2.5])
def test_elsewhere_a_derivative_that_cannot_be_right_raises(nu, solver):
    def fit(y=Y):
        return ts.fit(COORDS, y, candidates=ts.grid(decay=[4, 12], nu=nu, noise_ratio=0.1), solver=solver)

    stack, y = fit(), torch.from_numpy(Y)
    functions = [
        (lambda place: stack.predict(place[None]).mean.sum(), NEW[0]),
        (lambda value: stack.predict(NEW).cdf(value).sum(), y[:1]),
        (lambda level: stack.predict(NEW).icdf(level).sum(), y.new_tensor([0.3])),
        (lambda first: fit(torch.cat([first, y[1:]])).predict(NEW).mean.sum(), y[:1]),
    ]
    for function, point in functions:
        with pytest.raises(RuntimeError, match="second derivatives"):
            functional.hessian(function, point)
        with pytest.raises(RuntimeError, match="second derivatives"):
            functional.jvp(function, point, point)
        with pytest.raises(RuntimeError, match="forward-mode"), forward_ad.dual_level():
            function(forward_ad.make_dual(point, point))
        close(functional.jacobian(function, point, create_graph=True), functional.jacobian(function, point))


def test_it_takes_only_tensors():
    with pytest.raises(TypeError, match="only tensors"):
        ts.fit(COORDS, Y).freeze()(np.zeros((2, 2)))
