"""`stack_densities` weights a deep ensemble and the spatial candidates together, from their held-out densities."""

import torch
from common import network, report, survey, train
from torch import Tensor
from torch.distributions import Distribution, Normal

import torchstack as ts

MEMBERS, FOLDS = 3, 5
NORMAL_DF = 1e9  # a Student t with this many degrees of freedom is a normal


def ensemble(inputs: Tensor, y: Tensor, new_inputs: Tensor) -> Normal:
    """Each member's prediction, with batch shape [m, MEMBERS]."""
    members = torch.nn.ModuleList(network(inputs.shape[1], 2) for _ in range(MEMBERS))

    def predict(x: Tensor) -> Normal:
        loc, raw_scale = torch.stack([member(x) for member in members], 1).unbind(-1)
        return Normal(loc, 0.5 + torch.nn.functional.softplus(raw_scale))  # the floor curbs overconfidence

    def loss(rows: Tensor) -> Tensor:
        return -predict(inputs[rows]).log_prob(y[rows, None]).mean(0).sum()

    train(members, loss, torch.arange(len(y)), steps=200, decay=0.01)
    return predict(new_inputs)


def trial(seed: int) -> tuple[dict[str, Distribution], Tensor]:
    (coords, y, X), (new_coords, new_y, new_X) = survey(seed)
    inputs, new_inputs = torch.cat([4 * coords - 2, X], 1), torch.cat([4 * new_coords - 2, new_X], 1)

    # Both kinds of model must be scored on the same folds.
    labels, deep_density = torch.arange(len(y)) % FOLDS, y.new_empty(len(y), MEMBERS)
    for out in (labels == fold for fold in range(FOLDS)):
        deep_density[out] = ensemble(inputs[~out], y[~out], inputs[out]).log_prob(y[out, None])
    stack = ts.fit(coords, y, X, folds=labels)
    used = [candidate for candidate, weight in zip(stack.candidates, stack.weights, strict=True) if weight > 0]
    spatial_density = ts.cross_validate(used, coords, y, X, folds=labels).log_prob(y[:, None])
    weights = ts.stack_densities(torch.cat([deep_density, spatial_density], 1)).weights
    print(f"data set {seed}: the networks get weight {weights[:MEMBERS].sum():.2f}")

    deep = ensemble(inputs, y, new_inputs)
    spatial = [candidate.condition(coords, y, X).predict(new_coords, new_X) for candidate in used]
    df = torch.cat([y.new_full((MEMBERS,), NORMAL_DF), *(part.df for part in spatial)])
    loc, scale = (torch.cat([getattr(part, name) for part in (deep, *spatial)], 1) for name in ("loc", "scale"))
    return {
        "ensemble": ts.StudentTMixture([1 / MEMBERS] * MEMBERS, NORMAL_DF, deep.loc, deep.scale),
        "stack": stack.predict(new_coords, new_X),
        "ensemble + stack": ts.StudentTMixture(weights, df, loc, scale),
    }, new_y


if __name__ == "__main__":
    report(trial)
