"""A stack as the spatial head of a network: the network's features are its covariates, and both train as one."""

import torch
from common import network, report, survey, train
from torch import Tensor
from torch.distributions import Distribution, Normal

import torchstack as ts


def trial(seed: int) -> tuple[dict[str, Distribution], Tensor]:
    (coords, y, X), (new_coords, new_y, new_X) = survey(seed)
    unseen = torch.arange(len(y)) % 4 == 0  # kept from training, to set the error bars
    seen = (~unseen).nonzero()[:, 0]

    alone = network(3, 1)
    train(alone, lambda rows: (alone(X[rows])[:, 0] - y[rows]).square().mean(), seen, steps=300, decay=0.003)
    point = Normal(alone(new_X)[:, 0], (alone(X)[:, 0] - y)[unseen].square().mean().sqrt())

    features, head = network(3, 4), ts.nn.StackHead(ts.grid(decay=[4, 12], nu=[0.5, 1.5], noise_ratio=[0.05, 0.3]))
    train(features, lambda rows: head.loss(coords[rows], y[rows], features(X[rows])), seen, steps=100, decay=0.003)
    return {
        "network": point,
        "stack": ts.fit(coords, y, X).predict(new_coords, new_X),
        "head, without unseen=": head.condition(coords, y, features(X))(new_coords, features(new_X)),
        "head": head.condition(coords, y, features(X), unseen=unseen)(new_coords, features(new_X)),
    }, new_y


if __name__ == "__main__":
    report(trial)
