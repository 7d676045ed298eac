import datetime
import json
import os
import pickle
from pathlib import Path

import example_terms  # noqa: F401  (a stored file has one of its factors)
import gpytorch.kernels as gk
import numpy as np
import pytest
import reference as ref
import safetensors.torch
import torch
from gpytorch.likelihoods import GaussianLikelihood
from old_transforms import old_transforms  # noqa: F401
from reference import close, same
from scipy import stats
from torch import nn

import torchstack as ts
from torchstack.storage import archive

COORDS, Y, X = ref.field(30)


@pytest.fixture
def path(tmp_path):
    ts.fit(COORDS, Y, X, candidates=ref.small_grid()).save(tmp_path / "stack")
    return tmp_path / "stack"


@pytest.mark.parametrize(
    "make",
    [
        lambda: ts.fit(COORDS, Y, X),
        lambda: ts.fit(
            COORDS, Y, X, candidates=ref.small_grid(), solver=ts.Vecchia(neighbors=5), folds=3, method="means"
        ),
        lambda: ts.fit(
            COORDS, Y, X, candidates=ref.small_grid().requires_grad_(), dtype=torch.float32, prior=ref.PRIOR
        ),
        lambda: ts.ConjugateGP(ts.Matern(0.7, decay=3, active_dims=[1]), 0).condition(COORDS, Y, X, intercept=False),
    ],
)
def test_a_loaded_stack_is_the_saved_one(make, tmp_path, monkeypatch):
    stack = make()
    stack.save(tmp_path / "first")
    monkeypatch.setattr(pickle, "loads", None)
    monkeypatch.setattr(torch, "load", None)
    ts.load(tmp_path / "first").save(tmp_path / "second")
    loaded = ts.load(str(tmp_path / "second"))
    assert str(loaded) == str(stack) and repr(loaded.candidates) == repr(stack.candidates)
    same(
        loaded.predict(COORDS + 0.01, X),
        stack.predict(COORDS + 0.01, X),
        1e-12 if stack.weights.dtype == torch.float64 else 1e-5,
    )
    close(loaded.sample(3, seed=0).sill, stack.sample(3, seed=0).sill, 0)


def test_the_file_grows_with_n_and_not_its_square(tmp_path):
    ts.fit(*ref.field(500), candidates=ref.small_grid()).save(tmp_path / "stack")
    assert (tmp_path / "stack").stat().st_size < 500 * 500


def test_a_users_kernels_are_filled_and_checked(tmp_path):
    def build(nu=1.5):
        return [ts.ConjugateGP(gk.ScaleKernel(gk.MaternKernel(nu, ard_num_dims=2)), 1), *ref.small_grid()[:2]]

    trained, fresh = build(), build()
    trained[0].kernel.base_kernel.lengthscale, trained[0].noise_ratio = torch.tensor([0.2, 0.4]), 0.1
    stack = ts.fit(COORDS, Y, X, candidates=trained)
    stack.save(tmp_path / "stack")
    same(ts.load(tmp_path / "stack", candidates=fresh).predict(COORDS, X), stack.predict(COORDS, X), 1e-12)
    close(fresh[0].noise_ratio, 0.1)
    wrong = {"candidates=": None, "1 members.*3": fresh[:1], "other values": build(2.5), "not built like": fresh[::-1]}
    for message, candidates in wrong.items():
        with pytest.raises(ValueError, match=message):
            ts.load(tmp_path / "stack", candidates=candidates)


def test_a_failed_write_leaves_the_old_file_whole(path, monkeypatch):
    before, stack = path.read_bytes(), ts.fit(COORDS, -Y, candidates=ref.small_grid())

    def full_disk(descriptor):
        raise OSError("no space left")

    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="no space"):
        stack.save(path)
    assert path.read_bytes() == before and list(path.parent.iterdir()) == [path]
    with pytest.raises(FileNotFoundError, match="folder"):
        stack.save(path.parent / "absent" / "stack")


@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_a_draft_is_never_more_open_than_its_target_whose_mode_stays(mode, path, monkeypatch):
    seen = []
    path.chmod(mode)
    monkeypatch.setattr(os, "fsync", lambda descriptor: seen.append(os.fstat(descriptor).st_mode & 0o777))
    ts.load(path).save(path)
    assert seen[0] & ~mode == 0 and path.stat().st_mode & 0o777 == mode


class Deep(gk.Kernel):
    def __init__(self):
        super().__init__()
        self.base, self.network = gk.RBFKernel(), nn.Sequential(nn.Linear(2, 4), nn.BatchNorm1d(4), nn.Dropout())

    def forward(self, x1, x2, **options):
        return self.base.forward(
            *(self.network(x.flatten(0, -2)).unflatten(0, x.shape[:-1]) for x in (x1, x2)), **options
        )


FUSSY_KERNELS = {
    "dropout": Deep,
    "inducing points": lambda: gk.InducingPointKernel(gk.RBFKernel(), torch.rand(4, 2), GaussianLikelihood()),
    "index": lambda: gk.IndexKernel(3, active_dims=[0]) * gk.RBFKernel(active_dims=[1]),
    "grid": lambda: gk.GridInterpolationKernel(gk.RBFKernel(), 8, grid_bounds=[(0, 3), (0, 1)]),
}


@pytest.mark.filterwarnings("ignore:Sparse invariant", "ignore:torch.sparse.SparseTensor")  # from GPyTorch
@pytest.mark.parametrize("name", FUSSY_KERNELS)
def test_kernels_are_evaluated_in_eval_mode_and_saved_at_real_sites(name, tmp_path):
    coords = torch.tensor(COORDS)
    coords[:, 0] = (2 - torch.arange(30)) % 3
    model, fresh = (ts.ConjugateGP(FUSSY_KERNELS[name]().double(), 0.3) for _ in range(2))
    stack = ts.fit(coords, Y, candidates=[model], prior=ts.Prior(0.0, 4.0, 2.0, 2.0))
    assert model.kernel.training
    K = model.eval().kernel(coords).to_dense() + 0.3 * torch.eye(30).double() + 4
    close(stack.log_marginal_likelihood, stats.multivariate_t(np.zeros(30), ref.array(K), 4).logpdf(Y), 1e-6)
    stack.save(tmp_path / "stack")
    same(ts.load(tmp_path / "stack", candidates=[fresh]).predict(coords), stack.predict(coords), 1e-10)


def test_what_a_kernel_caches_in_eval_mode_keeps_its_gradient():
    def evidence(points):
        kernel = gk.InducingPointKernel(gk.RBFKernel(), torch.zeros(3, 2), GaussianLikelihood()).double()
        del kernel.inducing_points
        kernel.register_buffer("inducing_points", points)
        return ts.ConjugateGP(kernel, 0.3).condition(COORDS, Y, solver=ts.Vecchia(neighbors=29)).log_marginal_likelihood

    assert torch.autograd.gradcheck(evidence, torch.tensor(COORDS[:3] + 0.1, requires_grad=True), fast_mode=True)


def test_a_cut_file_says_so(path):
    content = path.read_bytes()
    for size in (0, 5, 9, 100, 2000, len(content) - 900, len(content) - 1):
        path.write_bytes(content[:size])
        with pytest.raises(ValueError, match="cut short"):
            ts.load(path)


def test_no_changed_byte_goes_unnoticed(path):
    content = path.read_bytes()
    for position in [*range(12), *range(12, len(content), 37)]:
        path.write_bytes(content[:position] + bytes([content[position] ^ 1]) + content[position + 1 :])
        with pytest.raises(
            ValueError, match="altered" if position > len(content) - 3000 else "altered|cut|foreign|newer"
        ):
            ts.load(path)


def test_foreign_and_newer_files_say_so(path, monkeypatch):
    stack = ts.load(path)
    for content in (b"x,y\n1,2\n3,4\n", pickle.dumps({"a": 1}), safetensors.torch.save({"a": torch.ones(2)})):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="foreign"):
            ts.load(path)
    with monkeypatch.context() as patch:
        patch.setattr(archive, "VERSION", 4)
        stack.save(path)
    with pytest.raises(ValueError, match="newer format version 4"):
        ts.load(path)


@pytest.mark.parametrize("name", ["local", "stations"])
def test_version_2_files_still_predict_what_they_did(name):
    folder = Path(__file__).parent / "version2"
    stack, expected = ts.load(folder / f"{name}.safetensors"), json.loads((folder / "results.json").read_text())
    prediction = stack.predict(expected["coords"], expected["X"])
    close([prediction.mean.tolist(), prediction.stddev.tolist(), prediction.icdf(0.99).tolist()], expected[name])
    assert "Local sill (weight" in str(stack)


@pytest.mark.parametrize("name", ["student", "hurdle", "poisson", "censored_boxcox"])
@pytest.mark.usefixtures("old_transforms")
def test_version_2_files_of_the_families_still_predict_what_they_did(name):
    folder = Path(__file__).parent / "version2"
    stack, targets = ts.load(folder / f"{name}.safetensors"), json.loads((folder / "results.json").read_text())
    prediction = stack.predict(targets["coords"], targets["X"])
    found = prediction.mean, prediction.stddev, prediction.icdf(0.99), stack.held_out.mean
    for values, expected in zip(found, json.loads((folder / "families.json").read_text())[name], strict=True):
        close(values, expected)


def test_a_version_2_file_with_time_outcomes_and_a_varying_coefficient_still_predicts_what_it_did():
    folder = Path(__file__).parent / "version2"
    stack, targets = ts.load(folder / "structure.safetensors"), json.loads((folder / "results.json").read_text())
    where = {"coords": targets["coords"], "time": datetime.date(2024, 1, 3)}
    found = stack.predict(X=targets["X"], **where).icdf(0.9), stack.coefficients_at(**where).icdf(0.9)
    for values, expected in zip(found, json.loads((folder / "structure.json").read_text()), strict=True):
        close(values, expected)


@pytest.mark.parametrize("name", ["lognormal_crs", "binomial_vecchia", "nuts", "head"])
@pytest.mark.usefixtures("old_transforms")
def test_version_2_files_of_the_other_kinds_still_predict_what_they_did(name):
    """The head's state has a kernel of the user's own, and sills from unseen rows."""
    import geopandas as gpd

    folder = Path(__file__).parent / "version2"
    targets, expected = (json.loads((folder / f"{x}.json").read_text()) for x in ("results", "others"))
    if name == "head":
        head = ts.nn.StackHead([ts.ConjugateGP(gk.RBFKernel(), 1), ts.ConjugateGP(ts.Matern(1.5, decay=1), 1)])
        head.load_state_dict(torch.load(folder / "head.pt", weights_only=True))
        stack = head.stack
    else:
        stack = ts.load(folder / f"{name}.safetensors")
    coords = targets["coords"]
    if name == "lognormal_crs":
        coords = gpd.GeoSeries.from_xy(*np.transpose(coords), crs="EPSG:4326").to_crs("EPSG:3857")
    prediction = stack.predict(coords, targets["X"], target="response" if name == "binomial_vecchia" else "outcome")
    close(stack.held_out.mean, expected[name]["held_out"])
    # Vecchia's neighbourhoods may improve, within a quarter of a standard deviation.
    tolerance = min(expected[name]["stddev"]) / 4 if name == "binomial_vecchia" else 1e-7
    close(prediction.mean, expected[name]["mean"], tolerance)
    close(prediction.stddev, expected[name]["stddev"], tolerance)


@pytest.mark.parametrize("name", ["terms", "hurdle", "boxcox"])
@pytest.mark.usefixtures("old_transforms")
def test_version_3_files_still_predict_what_they_did_and_have_their_recipe(name):
    """The first has a factor from outside the package, the second times, and the third given candidates and a prior."""
    folder = Path(__file__).parent / "version3"
    stack, expected = ts.load(folder / f"{name}.safetensors"), json.loads((folder / "results.json").read_text())[name]
    prediction = stack.predict(COORDS[:4], X[:4], time=None if name == "boxcox" else 1.5, target="signal")
    close([prediction.mean.tolist(), prediction.stddev.tolist()], expected["signal"])
    close(stack.held_out.cdf(1.0), expected["held_out"])
    assert [term.name for term in stack.model.recipe.terms] == expected["terms"]


def test_a_version_3_file_with_shrunk_columns_still_predicts_what_it_did():
    """It has a flexible trend, a Smooth, a Random and a Season. The targets reach a new level, and beyond the data."""
    folder = Path(__file__).parent / "version3"
    stack, expected = ts.load(folder / "trends.safetensors"), json.loads((folder / "trends.json").read_text())
    prediction = stack.predict(expected["coords"], expected["X"], time=1.5)
    close([prediction.mean.tolist(), prediction.stddev.tolist()], expected["outcome"])
    close(stack.effect("season")[1].mean, expected["season"])
    assert [term.name for term in stack.model.recipe.trend_terms] == ["smooth", "random", "season"]


@pytest.mark.parametrize(
    ("name", "results"),
    [("negbin", "shapes"), ("gamma", "shapes"), ("logit", "bounds-and-amounts"), ("amounts", "bounds-and-amounts")],
)
def test_version_3_files_of_the_newer_families_still_predict_what_they_did(name, results):
    folder = Path(__file__).parent / "version3"
    prediction = ts.load(folder / f"{name}.safetensors").predict([[0.2, 0.3], [0.7, 0.6]])
    expected = json.loads((folder / f"{results}.json").read_text())[name]
    close(torch.stack([prediction.mean, prediction.stddev, prediction.cdf(3)]), expected)


def test_a_version_3_file_of_cokriging_still_predicts_what_it_did():
    folder = Path(__file__).parent / "version3"
    stack, expected = ts.load(folder / "cokriging.safetensors"), json.loads((folder / "cokriging.json").read_text())
    close(stack.predict(expected["coords"], expected["X"]).quantiles([0.1, 0.5]), expected["quantiles"])


def test_a_version_3_file_of_nuts_on_counts_still_predicts_what_it_did():
    folder = Path(__file__).parent / "version3"
    fit, expected = ts.load(folder / "nuts-negbin.safetensors"), json.loads((folder / "nuts-negbin.json").read_text())
    close(fit.predict(COORDS[:3], X[:3], exposure=2).cdf(3), expected["cdf"])
    close(fit.held_out.cdf(3), expected["held_out"])
