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

    shift = network(2, 2)
    torch.nn.init.zeros_(shift[-1].weight)  # start with no warp

    def warp(sites: Tensor) -> Tensor:
        return sites + shift(6 * sites - 3) / 6

    candidates = ts.grid(decay=[6, 15], nu=1.5, noise_ratio=[0.01, 0.1])

    def loss() -> Tensor:
        held_out = ts.cross_validate(candidates, warp(coords), y)
        return -ts.stack_densities(held_out.log_prob(y[:, None])).objective

    train(shift, loss, steps=80)
    plain, warped = ts.fit(coords, y), ts.fit(warp(coords), y)
    return {"stack": plain.predict(new_coords), "warp + stack": warped.predict(warp(new_coords))}, new_y


if __name__ == "__main__":
    report(trial)
