"""The head, as training scripts use it. This file is also the program that each rank of the DDP test runs."""

import copy
import io
import os
import pickle
import subprocess
import sys

import torchstack as ts  # before GPyTorch, since this file is also run as a program

# isort: split
import gpytorch.kernels as gk
import numpy as np
import pytest
import reference as ref
import safetensors.torch
import torch
import torch.distributed as dist
from reference import close, same
from torch import nn

from torchstack.solvers.exact import dense

COORDS, Y, X = map(torch.tensor, ref.field(41))
NEW = COORDS[:5] + 0.02


class Model(nn.Module):
    def __init__(self, width=4, **options):
        super().__init__()
        theirs = ts.ConjugateGP(gk.ScaleKernel(gk.RBFKernel()), 0.3)
        self.network = nn.Sequential(nn.Linear(1, width), nn.ReLU())
        self.head = ts.nn.StackHead([theirs, *ref.small_grid()[:2].requires_grad_()], keep_data=True, **options)

    def forward(self, coords, x, y=None):
        return self.head(coords, self.network(x)) if y is None else self.head.loss(coords, y, self.network(x))

    def condition(self, coords, x, y):
        self.head.condition(coords, y, self.network(x))
        return self


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture
def batch():
    return COORDS.float(), X.float(), Y.float()


def gradients(model):
    return torch.cat([x.grad.flatten().double() for x in model.parameters() if x.requires_grad])


def test_the_loss_is_the_best_mixture_of_literal_refits():
    candidates, design = ts.grid(decay=[2, 20], nu=1, noise_ratio=0.1), ref.with_ones(X)
    arrays = COORDS.numpy(), Y.numpy(), design, np.arange(41)
    first, second = (ref.refit_log_density(*arrays, lambda a, b, d=d: ref.matern(a, b, d, 1), 0.1) for d in (2, 20))
    share = np.linspace(0, 1, 20_001)[:, None]
    best = np.log(share * np.exp(first) + (1 - share) * np.exp(second)).mean(1).max()
    close(ts.nn.StackHead(candidates, prior=ref.PRIOR).loss(COORDS, Y, X), -best)


@pytest.mark.parametrize("family", ["gaussian", "lognormal", "boxcox"])
@pytest.mark.parametrize("rows", [6, 20], ids=["ridge", "default prior"])
def test_the_loss_has_its_true_gradient(family, rows):
    def loss(coords, y, features, decay):
        return ts.nn.StackHead(ts.grid(decay=decay, nu=1.5, noise_ratio=0.2), family=family).loss(coords, y, features)

    inputs = COORDS[:rows], Y[:rows] + 8, torch.cat([X, X.sin(), X.cos()], 1)[:rows], torch.tensor([2.0, 9]).double()
    assert torch.autograd.gradcheck(loss, [x.clone().requires_grad_() for x in inputs], fast_mode=True)


@pytest.mark.parametrize("options", [{}, {"family": "boxcox"}, {"solver": ts.Vecchia(neighbors=5)}, {"lonlat": True}])
def test_a_conditioned_head_predicts_as_fit_does_with_gradients_in_its_input_only(options):
    head, features = ts.nn.StackHead(ref.small_grid().requires_grad_(), **options), X.clone().requires_grad_()
    with torch.no_grad():
        head.condition(COORDS, Y + 8, features)
    stack = ts.fit(COORDS, Y + 8, X, candidates=ref.small_grid(), **options)
    same(head(NEW, X[:5], target="signal"), stack.predict(NEW, X[:5], target="signal"))
    for _ in range(2):
        head(NEW, features[:5]).mean.sum().backward()
    assert features.grad[:5].all() and not features.grad[5:].any() and all(x.grad is None for x in head.parameters())


@pytest.mark.parametrize("rows", [1, 2, 3, 8, 33, 41])
@pytest.mark.parametrize("sill", [None, 1])
def test_any_minibatch_of_many_dead_features_gives_every_parameter_a_finite_gradient(rows, sill, batch):
    model = Model(32)
    model.head = ts.nn.StackHead(ts.grid(decay=[3, 9], nu=0.5, noise_ratio=0.2, sill=sill).requires_grad_())
    model.network[0].bias.data[:16] = -100
    loss = model(*(x[:rows] for x in batch))
    loss.backward()
    assert loss.isfinite() and gradients(model).isfinite().all() and gradients(model).any() == (rows > 2)
    if rows > 2:  # and nothing warns
        assert model.condition(*(x[:rows] for x in batch))(*batch[:2]).stddev.isfinite().all()


def test_the_ridge_follows_the_units_of_y_and_of_the_features():
    head, features = ts.nn.StackHead(ref.small_grid()), torch.randn(41, 30).double()
    close(head.loss(COORDS, 1000 * Y + 5e4, 1e-3 * features), head.loss(COORDS, Y, features) + np.log(1000))
    close(head.loss(COORDS, Y, features + 1e3), head.loss(COORDS, Y, features), 1e-3)
    assert head.loss(COORDS, torch.column_stack([Y, Y.flip(0)]), features).isfinite()
    assert head.loss(COORDS[:3], torch.ones(3)).isfinite()


def test_batches_that_are_all_too_small_warn_once():
    head = ts.nn.StackHead(ref.small_grid())
    with pytest.warns(UserWarning, match="raise the batch size") as caught:
        assert [head.loss(COORDS[:1], Y[:1]) for _ in range(9)] == [0] * 9
    assert len(caught) == 1


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.float16, torch.bfloat16])
def test_results_have_the_inputs_type_and_are_rounded_only_at_the_end(dtype):
    def results(*inputs):
        loss, prediction = head.loss(*inputs), head.condition(*inputs)(inputs[0][:5], inputs[2][:5])
        torch.manual_seed(0)
        drawn = prediction.sample((2,)), prediction.rsample()
        assert all(x.dtype == inputs[0].dtype for x in drawn)
        found = prediction.mean, prediction.stddev, prediction[1:].variance, *prediction.interval(0.99)
        return loss, *found, prediction.log_prob(1.0), prediction.cdf(1.0)

    head, inputs = ts.nn.StackHead(ref.small_grid()).to(dtype), [x.to(dtype) for x in (COORDS, Y, X)]
    for found, exact in zip(results(*inputs), results(*(x.double() for x in inputs)), strict=True):
        assert found.dtype == dtype
        close(found.double(), exact, max(torch.finfo(dtype).eps, 1e-5))


def test_float32_parameters_do_not_round_coordinates_in_metres():
    coords, head = 5e6 + COORDS, ts.nn.StackHead(ref.small_grid()).float()
    expected = ts.fit(COORDS, Y, candidates=ref.small_grid()).predict(NEW)
    same(head.condition(coords, Y).float()(5e6 + NEW), expected, 1e-5)


def through_torch(state):
    torch.save(state, file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


@pytest.mark.parametrize("family", ["gaussian", "boxcox"])
@pytest.mark.parametrize("store", [through_torch, lambda x: safetensors.torch.load(safetensors.torch.save(x))])
def test_a_fresh_model_restores_from_a_state_dict(family, store, batch):
    def build():
        model = Model(family=family)
        model.head.candidates[2].kernel = copy.deepcopy(model.head.candidates[2].kernel)  # safetensors shares nothing
        return model

    model, fresh = build(), build()
    empty = store(model.state_dict())
    model.condition(batch[0], batch[1], batch[2] + 8)
    fresh.load_state_dict(store(model.state_dict()))
    for clone in (fresh, copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        same(clone(*batch[:2]), model(*batch[:2]), 0)
        close(clone(*batch[:2], batch[2] + 8), model(*batch[:2], batch[2] + 8), 0)
    fresh.load_state_dict(empty)
    with pytest.raises(RuntimeError, match="call condition"):
        fresh(*batch[:2])


def test_the_factors_are_kept_between_calls_in_inference_mode(batch, monkeypatch):
    model = Model()
    with torch.inference_mode():
        first = model.condition(*batch)(*batch[:2])
        monkeypatch.setattr(dense, "factorise_", None)
        same(model(*batch[:2]), first, 0)
    model(*batch[:2]).mean.sum().backward()


def test_autocast_reaches_the_network_but_not_the_head(batch):
    model = Model()
    with torch.autocast("cpu", torch.bfloat16):
        features = model.network(batch[1])
        loss, prediction = model(*batch), model.condition(*batch)(*batch[:2])
    assert features.dtype == torch.bfloat16 and loss.dtype == prediction.mean.dtype == torch.float32
    close(loss, model.head.loss(batch[0], batch[2], features.float()), 0)
    same(prediction, model.head(batch[0], features.float()), 0)
    loss.backward()
    assert gradients(model).isfinite().all()


@pytest.mark.filterwarnings("ignore:The .grad attribute")  # from torch, as it resumes after the head
@pytest.mark.real_device
def test_a_compiled_model_gives_the_same_results_and_traces_only_the_network(batch):
    model, graphs = Model().condition(*batch), []

    def backend(graph, inputs):
        graphs.append(graph)
        return graph.forward

    compiled, plain = torch.compile(model, backend=backend), copy.deepcopy(model)
    for each in (compiled, plain):
        each(*batch).backward()
    model.condition(*batch), plain.condition(*batch)
    close(gradients(model), gradients(plain), 0)
    same(compiled(*batch[:2]), plain(*batch[:2]), 0)
    assert 1 <= len(graphs) <= 2
    score = torch.compile(lambda *x: model(*x[:2]).log_prob(x[2]).mean(), backend="aot_eager")
    close(score(*batch), plain(*batch[:2]).log_prob(batch[2]).mean(), 1e-6)


@pytest.mark.filterwarnings("ignore::UserWarning:lightning", "ignore::FutureWarning:lightning")
def test_lightning_trains_it_and_its_checkpoint_predicts(batch, tmp_path):
    import lightning

    class Module(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.model = Model()

        def training_step(self, rows):
            return self.model(*rows)

        def on_validation_start(self):
            self.model.condition(*batch)

        def validation_step(self, rows):
            self.log("score", self.model(*rows[:2]).log_prob(rows[2]).mean())

        def configure_optimizers(self):
            return torch.optim.Adam(self.parameters(), 0.05)

    module, loader = Module(), torch.utils.data.DataLoader(torch.utils.data.TensorDataset(*batch), 20)
    before = module.model(*batch)
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False, "accelerator": "cpu"}
    trainer = lightning.Trainer(max_epochs=4, precision="bf16-mixed", default_root_dir=tmp_path, **quiet)
    trainer.fit(module, loader, loader)  # the last batch has one row
    loaded = Module.load_from_checkpoint(trainer.checkpoint_callback.best_model_path, weights_only=True)
    same(loaded.model(*batch[:2]), module.model(*batch[:2]), 0)
    with torch.no_grad():  # or the loss would leave out the holdout
        assert module.model(*batch) < before


@pytest.mark.slow
def test_distributed_data_parallel_averages_the_ranks_gradients(tmp_path):
    environment = os.environ | {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    environment["PYTHONPATH"] = os.path.dirname(ref.__file__)
    command = [sys.executable, __file__, str(tmp_path / "rendezvous")]
    ranks = [subprocess.Popen([*command, rank], env=environment, stderr=subprocess.PIPE, text=True) for rank in "01"]
    try:
        errors = [rank.communicate(timeout=200)[1] for rank in ranks]
    finally:
        for rank in ranks:
            rank.kill()
    assert [rank.returncode for rank in ranks] == [0, 0], "\n".join(errors)


def run_rank(rank):
    torch.manual_seed(0)
    model = Model().double()
    plain, wrapped = copy.deepcopy(model), nn.parallel.DistributedDataParallel(model)
    for parts in ([slice(20), slice(20, 41)], [slice(30), slice(40, 41)], [slice(9), slice(9, 30)]):
        model.zero_grad(), plain.zero_grad()
        rows = [[x[part] for x in (COORDS, X, Y)] for part in parts]
        wrapped(*rows[rank]).backward()
        ((plain(*rows[0]) + plain(*rows[1])) / 2).backward()
        close(gradients(model), gradients(plain), 1e-10)
        if len(rows[rank][0]) > 2:  # each rank keeps a stack of its own size
            model.condition(*rows[rank])


@pytest.mark.parametrize("family", ["gaussian", "boxcox"])
def test_unseen_rows_restore_the_coverage_that_an_overfitted_feature_loses(family, tmp_path):
    setting = ts.experiments.Setting(decay=8, nu=1, nugget=1, sill=0.3, coefficients=[9, 0])
    (coords, y, X), (new, new_y, new_X), latent, _ = ts.experiments.simulate(setting, 1700, num_test=1000)
    unseen = torch.arange(700) % 2 == 0
    memorised = torch.where(unseen, 0, y - 9 - latent[:700])[:, None] * 0.9 + 0.1 * X  # the noise of the seen rows
    head, truth = ts.nn.StackHead(ts.grid(decay=8, nu=1, noise_ratio=[0.5, 1.5, 4]), family=family), new_y
    assert ts.metrics.coverage(head.condition(coords, y, memorised)(new, 0.1 * new_X), truth) < 0.9
    honest = head.condition(coords, y, memorised, unseen=unseen)(new, 0.1 * new_X)
    assert 0.93 <= ts.metrics.coverage(honest, truth) <= 0.97
    head.stack.save(tmp_path / "stack")
    same(ts.load(tmp_path / "stack").predict(new, 0.1 * new_X), honest, 1e-12)
    assert "cross-validation of the 350 rows that training never saw" in str(head.stack)
    reported = ts.load(tmp_path / "stack").tables()["validation"].RMSE.item()
    assert reported == pytest.approx(ts.metrics.rmse(honest, truth).item(), rel=0.15)
    with pytest.raises(ValueError, match="cannot train the network again"):
        head.stack.validate()


def test_unseen_rows_set_the_sill_to_their_mean_squared_standardised_error():
    model, unseen = ref.small_grid()[1], np.arange(41) < 15
    head = ts.nn.StackHead([model], prior=ref.PRIOR).condition(COORDS, Y, X, unseen=unseen)
    covariance = ref.matern(COORDS, COORDS, 3, 0.5) + 0.5 * np.eye(41)
    design = ref.with_ones(X)
    precision = np.linalg.inv(covariance + design @ ref.PRIOR.beta_cov @ design.T)
    errors = precision @ (Y.numpy() - design @ ref.PRIOR.beta_mean) / np.sqrt(precision.diagonal())
    close(head.stack.sill.mean, (1.5 + (errors[unseen] ** 2).sum() / 2) / (2 + 15 / 2 - 1))
    close(head(NEW, X[:5]).mean, model.condition(COORDS, Y, X, prior=ref.PRIOR).predict(NEW, X[:5]).mean)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda head: ts.nn.StackHead(head.candidates, family="student"), "StackHead takes .* not 'student'"),
        (lambda head: ts.nn.StackHead(head.candidates, family="normal"), "family must be one of"),
        (lambda head: ts.nn.StackHead([]), "empty"),
        (lambda head: head.loss(COORDS[:1], Y[:1], X[:2]), "X has 2 rows"),
        (lambda head: head.loss(COORDS[:1], Y[:1] * np.nan), "y has 1 missing"),
        (lambda head: head.loss(COORDS[:0], Y[:0]), "0 sites"),
        (lambda head: head.condition(COORDS[:2], Y[:2]), "at least 3"),
        (lambda head: head.condition(COORDS, Y, unseen=range(41)), "a mask, not positions"),
        (lambda head: head.condition(COORDS, Y, unseen=Y > 99), "marks 0 rows"),
        (lambda head: ts.nn.StackHead(holdout=20), "share from 0 to 0.5"),
        (lambda head: head.condition(COORDS, Y, X)(NEW), "X has 0 columns"),
        (lambda head: head.set_extra_state(head.condition(COORDS, Y).get_extra_state()[:-9]), "state is cut short"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call(ts.nn.StackHead(ref.small_grid(), keep_data=True))


if __name__ == "__main__":
    dist.init_process_group("gloo", init_method=f"file://{sys.argv[1]}", rank=int(sys.argv[2]), world_size=2)
    run_rank(int(sys.argv[2]))
    dist.destroy_process_group()
