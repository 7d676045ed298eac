"""The weights of proposals, against SciPy's optimum of the same objective with its prior."""

import numpy as np
import pytest
import reference as ref
import torch
from reference import close
from scipy import optimize, special

import torchstack as ts
from torchstack.stacking.made_up_rows import find_contenders

RNG = np.random.default_rng(0)
COORDS, X = RNG.random((60, 2)), RNG.normal(size=(60, 6))
SIGNAL = X[:, 0] / 2 + np.abs(X[:, 1]) / 2 + np.sin(4 * COORDS[:, 0]) / 2
OUTCOMES = {"gaussian": SIGNAL + 0.3 * RNG.normal(size=60), "poisson": RNG.poisson(np.exp(1 + SIGNAL))}


@pytest.mark.parametrize("family", OUTCOMES)
def test_the_weights_of_contenders_have_a_dirichlet_prior(family):
    y = OUTCOMES[family]
    stack = ts.fit(COORDS, y, X, family=family, trend="linear", local_sill=False)
    held_out = ts.cross_validate(stack.candidates, COORDS, y, X, family=family)
    each = held_out.log_prob(torch.tensor(y)[:, None]).numpy()

    def loss(logits):
        logs = special.log_softmax(logits)
        return -special.logsumexp(each + logs, 1).sum() - 2 * logs.sum()

    expected = special.softmax(optimize.minimize(loss, np.zeros(each.shape[1]), tol=1e-10).x)
    close(stack.weights, expected, 1e-4)


def test_stacked_means_are_shrunk_too_but_given_candidates_are_not():
    coords, y, _ = ref.field(60)
    proposals = ref.as_users(ts.propose(coords, y))
    own, given = (ts.fit(coords, y, method="means", candidates=x, local_sill=False) for x in (None, proposals))
    close(given.weights, ts.stack_means(ts.cross_validate(proposals, coords, y).mean, y).weights)
    assert own.weights.min() > 0.1 and given.weights.min() == 0


def test_a_contender_trails_by_less_than_the_leader_may_have_gained():
    scores, parameters = torch.tensor([[0.0, -2, -4, -50]]), torch.tensor([3.0, 2, 2, 0])
    assert find_contenders(scores, parameters, 0).tolist() == [True, True, False, False]
    assert find_contenders(scores, parameters, 2).tolist() == [True, True, True, False]
    assert find_contenders(scores / 2, parameters, 0).all()
    assert find_contenders(scores[:, ::2], parameters[::2], 0) is None
