"""Presence and absence, from a network's features and a spatial field."""

import torchstack as ts  # first, since GPyTorch needs its help under torch 2.16

# isort: split
import gpytorch
import pandas as pd
import torch
from common import REPLICATES, network, train
from torch import Tensor

SITES, INDUCING = 1000, 100


def survey(seed: int) -> tuple[tuple[Tensor, ...], tuple[Tensor, ...]]:
    """The log odds are a field, plus a curved effect of three covariates. There are as many test sites."""
    setting = ts.experiments.Setting(decay=8, nu=1, nugget=0.01, sill=2, coefficients=[0, 0, 0, 0])
    parts = ts.experiments.simulate(setting, 2 * SITES, num_test=SITES, seed=seed)[:2]
    odds = ((coords, y + 2 * (2 * X[:, 0]).sin() + 2 * X[:, 1] * X[:, 2].tanh(), X) for coords, y, X in parts)
    return tuple((coords.float(), torch.bernoulli(f.sigmoid()).float(), X.float()) for coords, f, X in odds)


class VariationalGP(gpytorch.models.ApproximateGP):
    """A Matérn field on inducing points, plus the same network. Its kernel is trained too."""

    def __init__(self, inducing: Tensor) -> None:
        posterior = gpytorch.variational.CholeskyVariationalDistribution(len(inducing))
        super().__init__(gpytorch.variational.VariationalStrategy(self, inducing, posterior))
        self.kernel, self.trend = gpytorch.kernels.ScaleKernel(gpytorch.kernels.MaternKernel(1.5)), network(3, 1)
        self.kernel.base_kernel.lengthscale = 0.2
        self.likelihood = gpytorch.likelihoods.BernoulliLikelihood()

    def forward(self, coords: Tensor) -> gpytorch.distributions.MultivariateNormal:
        return gpytorch.distributions.MultivariateNormal(torch.zeros(len(coords)), self.kernel(coords))

    def signal(self, coords: Tensor, X: Tensor) -> gpytorch.distributions.MultivariateNormal:
        field = self(coords)
        return type(field)(field.mean + self.trend(X)[:, 0], field.lazy_covariance_matrix)


def trial(seed: int) -> dict[str, float]:
    """Each model's mean log probability of the test sites."""
    torch.manual_seed(seed)
    (coords, y, X), (new_coords, new_y, new_X) = survey(seed)
    rows, options = torch.arange(SITES), {"decay": 0.003}

    alone, cross_entropy = network(5, 1), torch.nn.functional.binary_cross_entropy_with_logits
    inputs, new_inputs = torch.cat([4 * coords - 2, X], 1), torch.cat([4 * new_coords - 2, new_X], 1)
    train(alone, lambda rows: cross_entropy(alone(inputs[rows])[:, 0], y[rows]), rows, steps=400, **options)

    variational = VariationalGP(coords[:INDUCING].clone())
    bound = gpytorch.mlls.VariationalELBO(variational.likelihood, variational, SITES)
    train(
        variational, lambda rows: -bound(variational.signal(coords[rows], X[rows]), y[rows]), rows, steps=400, **options
    )

    candidates = ts.grid(decay=[4, 12], nu=[0.5, 1.5], noise_ratio=0.01, sill=[1, 3])
    features, head = network(3, 4), ts.nn.StackHead(candidates, family="binomial")
    train(features, lambda rows: head.loss(coords[rows], y[rows], features(X[rows])), rows, steps=150, **options)

    predictions = {
        "network": torch.distributions.Bernoulli(logits=alone(new_inputs)[:, 0]),
        "stack": ts.fit(coords, y, X, family="binomial").predict(new_coords, new_X),
        "variational GP": variational.eval().likelihood(variational.signal(new_coords, new_X)),
        "head": head.condition(coords, y, features(X))(new_coords, features(new_X)),
    }
    return {name: prediction.log_prob(new_y).mean().item() for name, prediction in predictions.items()}


if __name__ == "__main__":
    table = pd.DataFrame(map(trial, range(REPLICATES)))
    print(table.mean().round(4).to_string())
    for other in table.columns.drop("head"):
        wins = (table["head"] > table[other]).sum()
        print(f"the head has a better log probability than {other!r} on {wins} of {REPLICATES} data sets")
