"""The head in the ways that training code saves, loads and differentiates."""

import copy
import io

import lightning
import pytest
import reference as ref
import safetensors.torch
import torch
import torch.distributed.checkpoint as dcp
from gpytorch.kernels import RBFKernel
from lightning.pytorch.callbacks import WeightAveraging
from reference import close, same
from torch import nn
from torch.distributed.checkpoint.state_dict import get_model_state_dict, set_model_state_dict

import torchstack as ts

COORDS, Y, X = (torch.tensor(x).float() for x in ref.field(40))


class Model(lightning.LightningModule):
    def __init__(self, kernel=None):
        super().__init__()
        self.network = nn.Linear(1, 2)
        self.head = ts.nn.StackHead(
            [*ts.grid(decay=[2, 8], nu=0.5, noise_ratio=0.2), ts.ConjugateGP(kernel or RBFKernel(), 0.1)],
            keep_data=True,
        )

    def forward(self, coords, X):
        return self.head(coords, self.network(X))

    def condition(self):
        self.head.condition(COORDS, Y, self.network(X))
        return self

    def training_step(self, batch, _):
        return self.head.loss(batch[0], batch[1], self.network(batch[2]))

    def configure_optimizers(self):
        return torch.optim.Adam(self.network.parameters(), lr=0.1)


@pytest.fixture
def trained():
    model = Model()
    model.head.candidates[2].kernel.lengthscale = 0.3
    return model.condition()


def on_meta():
    kernel = RBFKernel()  # GPyTorch cannot make one there
    with torch.device("meta"):
        return Model(kernel)


@pytest.mark.parametrize("make", [on_meta, lambda: Model().to("meta"), lambda: Model().condition().to("meta")])
@pytest.mark.parametrize("assign", [True, False])
def test_a_module_on_meta_takes_a_state(trained, make, assign):
    model = make()
    assert model.head.stack is None and set(model.state_dict()) == set(trained.state_dict())
    (model if assign else model.to_empty(device="cpu")).load_state_dict(trained.state_dict(), assign=assign)
    same(model(COORDS, X), trained(COORDS, X))
    close(model.training_step((COORDS, Y, X), 0), trained.training_step((COORDS, Y, X), 0))


@pytest.mark.filterwarnings("ignore:torch.distributed is", "ignore:TypedStorage is deprecated")
@pytest.mark.parametrize("by_helpers", [False, True])
def test_a_distributed_checkpoint_restores_a_fresh_module(trained, by_helpers, tmp_path):
    read = get_model_state_dict if by_helpers else nn.Module.state_dict
    for name, saved, model in (("full", trained, Model()), ("empty", Model(), Model().condition())):
        # Copying ahead would ask the other tests' pretend device for a stream.
        dcp.save({"model": read(saved)}, storage_writer=dcp.FileSystemWriter(tmp_path / name, per_thread_copy_ahead=0))
        state = {"model": read(model)}
        dcp.load(state, checkpoint_id=tmp_path / name)
        (set_model_state_dict if by_helpers else nn.Module.load_state_dict)(model, state["model"])
        if name == "full":
            same(model(COORDS, X), trained(COORDS, X))
        else:
            assert model.head.stack is None


def test_resetting_a_module_from_meta_restores_the_candidates_that_it_was_given():
    model = Model().to("meta").to_empty(device="cpu")
    for module in model.modules():
        getattr(module, "reset_parameters", lambda: None)()
    close(model.head.loss(COORDS, Y, X), Model().head.loss(COORDS, Y, X))


def test_the_state_is_still_plain_tensors_to_everything_else(trained):
    file, state = io.BytesIO(), trained.state_dict()
    torch.save(state, file)
    assert b"torchstack.nn" not in file.getvalue()
    loaded = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    unshared = {name: x.clone() for name, x in state.items()} | {"head._extra_state": state["head._extra_state"]}
    for other in (loaded, copy.deepcopy(state), safetensors.torch.load(safetensors.torch.save(unshared))):
        model = Model()
        model.load_state_dict(other)
        same(model(COORDS, X), trained(COORDS, X))


@pytest.mark.filterwarnings("ignore")
def test_after_weight_averaging_the_error_names_the_recipe_and_that_works(tmp_path):
    model, batches = Model(), torch.utils.data.DataLoader(torch.utils.data.TensorDataset(COORDS, Y, X), batch_size=20)
    quiet = {
        "logger": False,
        "enable_checkpointing": False,
        "enable_progress_bar": False,
        "enable_model_summary": False,
    }
    trainer = lightning.Trainer(accelerator="cpu", max_epochs=2, callbacks=[WeightAveraging()], **quiet)
    trainer.fit(model, batches)
    model.condition()
    trainer.save_checkpoint(tmp_path / "averaged.ckpt")
    loaded = Model.load_from_checkpoint(tmp_path / "averaged.ckpt")
    with pytest.raises(RuntimeError, match="call condition.*weight averaging"):
        loaded(COORDS, X)
    same(loaded.condition()(COORDS, X), model(COORDS, X))


@pytest.mark.parametrize("transform", [torch.func.grad, torch.func.jacrev])
def test_torch_func_works_or_names_autograd(trained, transform):
    features = trained.network(X).detach()
    for function in (lambda x: trained.head(COORDS, x).mean.sum(), lambda x: trained.head.loss(COORDS, Y, x)):
        expected = torch.autograd.functional.jacobian(function, features)
        try:
            close(transform(function)(features), expected, 1e-5)
        except RuntimeError as error:
            assert "torch.func" in str(error) and "torch.autograd" in str(error)
