"""A stack as the spatial head of a network: the network's features are its covariates, and both train as one."""

import torch
from common import network, report, survey, train
from torch import Tensor
from torch.distributions import Distribution, Normal

import torchstack as ts


def trial(seed: int) -> tuple[dict[str, Distribution], Tensor]:
    (coords, y, X), (new_coords, new_y, new_X) = survey(seed)

    unseen = torch.arange(len(y)) % 4 == 0  # kept from the plain network's training, to set its error bars
    seen = (~unseen).nonzero()[:, 0]
    alone = network(3, 1)
    train(alone, lambda rows: (alone(X[rows])[:, 0] - y[rows]).square().mean(), seen, steps=300, decay=0.003)
    point = Normal(alone(new_X)[:, 0], (alone(X)[:, 0] - y)[unseen].square().mean().sqrt())

    features, head = network(3, 4), ts.nn.StackHead()
    train(
        features,
        lambda rows: head.loss(coords[rows], y[rows], features(X[rows])),
        torch.arange(len(y)),
        100,
        decay=0.003,
    )
    return {
        "network": point,
        "stack": ts.fit(coords, y, X).predict(new_coords, new_X),
        "head": head.condition(coords, y, features(X))(new_coords, features(new_X)),
    }, new_y


if __name__ == "__main__":
    report(trial)
