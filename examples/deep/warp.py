"""A network warps the coordinates of a field that is not stationary, trained on the stacked held-out score."""

import torch
from common import network, report, train
from torch import Tensor
from torch.distributions import Distribution

import torchstack as ts


def trial(seed: int) -> tuple[dict[str, Distribution], Tensor]:
    setting = ts.experiments.Setting(decay=12, nu=1.5, nugget=0.01, coefficients=[0])
    # The field is stationary in hidden coordinates. Its west is squeezed, and so looks rough.
    hidden = ts.experiments.simulate(setting, 1300, num_test=1000, seed=seed)[:2]
    (coords, y), (new_coords, new_y) = ((torch.stack([s[:, 0] ** 3, s[:, 1]], 1), y) for s, y, _ in hidden)

    shift = network(2, 2).double()
    torch.nn.init.zeros_(shift[-1].weight)  # start with no warp

    def warp(sites: Tensor) -> Tensor:
        return sites + shift(6 * sites - 3) / 6

    head = ts.nn.StackHead(ts.grid(decay=[6, 15], nu=1.5, noise_ratio=[0.01, 0.1]))
    train(shift, lambda rows: head.loss(warp(coords[rows]), y[rows]), torch.arange(len(y)), steps=80)
    return {
        "stack": ts.fit(coords, y).predict(new_coords),
        "head": head.condition(warp(coords), y)(warp(new_coords)),
    }, new_y


if __name__ == "__main__":
    report(trial)
