import lightning
import pytest
import reference as ref
import torch
from reference import same
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torchstack as ts

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:lightning", "ignore::FutureWarning:lightning")
COORDS, Y, X = (torch.tensor(x).float() for x in ref.field(60))
LOADER = DataLoader(TensorDataset(COORDS, Y, X), 30)
QUIET = dict.fromkeys(["logger", "enable_progress_bar", "enable_model_summary", "enable_checkpointing"], False)


class Module(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.network = nn.Sequential(nn.Linear(1, 3), nn.Tanh(), nn.Dropout(0.3))
        self.head, self.scores = ts.nn.StackHead(ref.small_grid()), []

    def training_step(self, batch):
        assert self.network.training
        return self.head.loss(batch[0], batch[1], self.network(batch[2]))

    def validation_step(self, batch):
        self.scores.append(self.head(batch[0], self.network(batch[2])).log_prob(batch[1]).mean().item())

    def configure_optimizers(self):
        return torch.optim.Adam(self.network.parameters(), 0.05)


@pytest.mark.parametrize("by_name", [False, True])
def test_each_validation_and_the_trained_module_see_all_the_rows_without_dropout(by_name):
    def rows(module, batch):
        found = batch[0], batch[1], module.network(batch[2])
        return dict(zip(("coords", "y", "features"), found, strict=True)) if by_name else found

    module, callback = Module(), ts.lightning.ConditionHead(LOADER, rows)
    lightning.Trainer(max_epochs=2, accelerator="cpu", callbacks=[callback], **QUIET).fit(module, LOADER, LOADER)
    assert len(module.scores) == 6 and len(set(module.scores[::2])) == 3
    features = module.network.eval()(X).detach()
    same(module.head(COORDS, features), module.head.condition(COORDS, Y, features)(COORDS, features), 1e-5)


def test_an_iterator_and_a_module_with_two_heads_are_refused():
    with pytest.raises(TypeError, match="a loader or a list"):
        ts.lightning.ConditionHead(iter(LOADER), lambda _, batch: batch)
    module, callback = Module(), ts.lightning.ConditionHead(LOADER, lambda _, batch: batch)
    module.other = ts.nn.StackHead()
    with pytest.raises(ValueError, match="one StackHead; this has 2"):
        lightning.Trainer(accelerator="cpu", callbacks=[callback], **QUIET).validate(module, LOADER)
