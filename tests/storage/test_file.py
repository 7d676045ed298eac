import os
import pickle

import gpytorch.kernels as gk
import numpy as np
import pytest
import reference as ref
import safetensors.torch
import torch
from gpytorch.likelihoods import GaussianLikelihood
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
        patch.setattr(archive, "VERSION", 5)
        stack.save(path)
    with pytest.raises(ValueError, match="newer format version 5"):
        ts.load(path)
