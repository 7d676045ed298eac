"""A stack in BoTorch's own loop."""

import numpy as np
import pandas as pd
import pytest
import reference as ref
import torch
from botorch.acquisition import LogExpectedImprovement, UpperConfidenceBound, qLogExpectedImprovement
from botorch.acquisition import qLogNoisyExpectedImprovement as Noisy
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler
from reference import close
from scipy import stats

import torchstack as ts

pytestmark = [pytest.mark.host, pytest.mark.filterwarnings("ignore:.*(C\\+\\+|[Oo]ptimization failed)")]
COORDS, Y, X = ref.field(30)
POINTS = torch.from_numpy(np.c_[ref.field(5, seed=1)[0], X[:5]])


def test_analytic_and_sampled_improvements_are_the_normal_formulas():
    stack = ts.fit(COORDS, Y, X)
    model, signal = ts.botorch.StackModel(stack), stack.predict(POINTS[:, :2], POINTS[:, 2:], target="signal")
    mean, deviation = ref.array(signal.mean), ref.array(signal.stddev)
    z = (mean - (best := mean.min())) / deviation
    expected = deviation * (z * stats.norm.cdf(z) + stats.norm.pdf(z))
    close(LogExpectedImprovement(model, torch.tensor(best))(POINTS[:, None]).exp(), expected)
    sampler = SobolQMCNormalSampler(torch.Size([4096]), seed=0)
    close(qLogExpectedImprovement(model, best, sampler)(POINTS[:, None]).exp(), expected, 0.01)
    close(model.posterior(POINTS, observation_noise=True).variance[:, 0], stack.predict(*POINTS.split(2, 1)).variance)


def test_several_outcomes_can_be_weighted_or_chosen():
    stack = ts.fit(COORDS, np.c_[Y, np.sin(Y)], X)
    model, means = ts.botorch.StackModel(stack), stack.predict(*POINTS.split(2, 1)).mean
    weighted = ScalarizedPosteriorTransform(weights := torch.tensor([1, -2.0], dtype=torch.float64))
    close(UpperConfidenceBound(model, 0, weighted)(POINTS[:, None]), means @ weights)
    close(model.posterior(POINTS, [1]).mean, means[:, 1:])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:A not p.d.")  # BoTorch's own, when it draws at two points that nearly coincide
def test_the_loop_finds_the_top_of_a_hill():
    def hill(points):
        return (-8 * (points - torch.tensor([0.7, 0.3])).square().sum(1, keepdim=True)).exp()

    torch.manual_seed(0)
    seen, bounds = torch.rand(12, 2, dtype=torch.float64), torch.tensor([[0.0, 0], [1, 1]], dtype=torch.float64)
    model = ts.botorch.StackModel(ts.fit(seen, hill(seen)))
    for _ in range(4):
        chosen, _ = optimize_acqf(Noisy(model, seen, cache_root=False), bounds, q=2, num_restarts=3, raw_samples=32)
        model, seen = model.condition_on_observations(chosen, hill(chosen)), torch.cat([seen, chosen])
    assert hill(seen[:12]).max() < 0.95 and hill(seen).max() > 0.99


def test_a_fit_with_classes_or_dates_is_refused():
    days = np.datetime64("2020-01-01") + np.arange(30)
    for options in ({"X": pd.DataFrame({"soil": ["clay", "sand"] * 15})}, {"time": days}):
        with pytest.raises(ValueError, match="classes or dates"):
            ts.botorch.StackModel(ts.fit(COORDS, Y, **options))
