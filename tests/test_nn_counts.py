"""The head for counts."""

import numpy as np
import pytest
import reference as ref
import torch
from reference import close, same

import torchstack as ts

COORDS, Y, X = (torch.tensor(x) for x in ref.field(40))
FEATURES = torch.cat([X, X.square(), COORDS[:, :1].sin()], 1)
FAMILIES = "poisson", "binomial", "negbin"


def make(family, **options):
    outcome = ref.outcomes(Y.numpy())[family]
    head = ts.nn.StackHead(ts.grid(decay=[2, 8], nu=0.5, noise_ratio=0.1, sill=[0.2, 1]), family=family, **options)
    return head, outcome["y"], {name: outcome[name] for name in ("trials", "exposure") if name in outcome}


@pytest.mark.parametrize("solver", [None, ts.Vecchia(neighbors=6)], ids=str)
@pytest.mark.parametrize("family", FAMILIES)
def test_gradients_agree_with_finite_differences_of_the_loss(family, solver):
    head, y, sizes = make(family, solver=solver)
    features, coords = FEATURES.clone().requires_grad_(), COORDS.clone().requires_grad_()
    leaves = [features, coords, *head.requires_grad_().parameters()]
    gradients = torch.autograd.grad(head.loss(coords, y, features, **sizes), leaves)
    generator = torch.Generator().manual_seed(0)
    for part in (slice(1), slice(1, 2), slice(2, None)):
        steps = [1e-6 * torch.randn(x.shape, generator=generator, dtype=x.dtype) for x in leaves[part]]
        losses = []
        with torch.no_grad():
            for move in (1, -2, 1):
                for leaf, step in zip(leaves[part], steps, strict=True):
                    leaf += move * step
                losses.append(head.loss(coords, y, features, **sizes))
        slope = sum((gradient * step).sum() for gradient, step in zip(gradients[part], steps, strict=True))
        close((losses[0] - losses[1]) / 2 / slope, 1, 1e-3)


@pytest.mark.parametrize("family", FAMILIES)
def test_the_loss_is_near_the_held_out_score_of_the_fit_that_condition_makes(family):
    head, y, sizes = make(family, keep_data=True)
    fit = ts.fit(COORDS, y, FEATURES, family=family, candidates=head.candidates, **sizes)
    assert abs(head.loss(COORDS, y, FEATURES, **sizes) + fit.held_out.log_prob(y).mean()) < 0.02
    head.condition(COORDS, y, FEATURES, **sizes)
    same(head(COORDS[:5], FEATURES[:5], **sizes), fit.predict(COORDS[:5], FEATURES[:5], **sizes))
    fresh = make(family)[0]
    fresh.load_state_dict(head.state_dict())
    features = FEATURES[:5].float().requires_grad_()
    response = fresh(COORDS[:5].float(), features, target="response").mean
    assert response.dtype == torch.float32 and torch.autograd.grad(response.sum(), features)[0].abs().min() > 0


@pytest.mark.parametrize("family", FAMILIES)
def test_awkward_minibatches_give_finite_losses_and_gradients(family):
    head, y, sizes = make(family)
    wide = torch.cat([FEATURES, 0 * FEATURES, 1e3 * torch.randn(40, 60, generator=torch.Generator().manual_seed(0))], 1)
    cases = [(COORDS, 0 * y, FEATURES), (COORDS[:1], y[:1], FEATURES[:1]), (COORDS[:3], y[:3], FEATURES[:3])]
    for coords, counts, features in [*cases, (COORDS, y, wide), (COORDS[np.arange(40) // 4], y, FEATURES)]:
        features = features.float().requires_grad_()
        loss = head.loss(coords.float(), counts, features, **sizes)
        assert 0 <= loss < 50 and torch.autograd.grad(loss, features)[0].isfinite().all()


def test_counts_need_sills_and_their_own_kind_of_size():
    with pytest.raises(ValueError, match="needs candidates with a fixed sill"):
        ts.nn.StackHead(ref.small_grid(), family="binomial")
    head, y, _ = make("poisson")
    with pytest.raises(ValueError, match="trials applies"):
        head.loss(COORDS, y, FEATURES, trials=9)
