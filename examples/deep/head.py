"""A stack as the spatial head of a network: the network's features are its covariates, and both train as one."""

from common import network, report, survey, train
from torch import Tensor
from torch.distributions import Distribution, Normal

import torchstack as ts


def trial(seed: int) -> tuple[dict[str, Distribution], Tensor]:
    (coords, y, X), (new_coords, new_y, new_X) = survey(seed)

    alone = network(3, 1)
    train(alone, lambda: (alone(X)[:, 0] - y).square().mean(), steps=300, decay=0.003)
    point = Normal(alone(new_X)[:, 0], (alone(X)[:, 0] - y).std())

    features, candidates = network(3, 4), ts.grid(decay=8, nu=[0.5, 1.5], noise_ratio=0.2)

    def loss() -> Tensor:
        return -ts.fit(coords, y, features(X), candidates=candidates).held_out.log_prob(y).mean()

    train(features, loss, steps=100, decay=0.003)
    return {
        "network": point,
        "stack": ts.fit(coords, y, X).predict(new_coords, new_X),
        "network + stack": ts.fit(coords, y, features(X)).predict(new_coords, features(new_X)),
    }, new_y


if __name__ == "__main__":
    report(trial)
