import numpy as np
import torch
from reference import close
from scipy.spatial import KDTree

import torchstack as ts
from torchstack import experiments
from torchstack.proposals import forms
from torchstack.proposals.subset import subset


def test_proposals_find_anisotropy_and_nearly_match_the_oracle():
    (coords, y, X), (targets, new_y, new_X), _, oracle = experiments.simulate(
        experiments.Setting(decay=8, nu=1.5, nugget=0.05), 700, num_test=400
    )
    shear = torch.tensor([[1, 0], [30, 200.0]], dtype=torch.float64)  # unlike units, as of space and time
    stack = ts.fit(coords @ shear, y, X)
    best = ts.metrics.crps(oracle.condition(coords, y, X).predict(targets, new_X), new_y)
    assert ts.metrics.crps(stack.predict(targets @ shear, new_X), new_y) < 1.03 * best


def test_the_subset_holds_short_and_long_distances():
    points = np.random.default_rng(0).random((200_000, 2))
    chosen = points[subset(points, 3000, 0)]
    spacing, nearest = (KDTree(x).query(x[:3000], 2)[0][:, 1] for x in (points, chosen))
    assert len(chosen) <= 3000 and np.median(nearest) < 2 * np.median(spacing) and (np.ptp(chosen, axis=0) > 0.95).all()


def test_a_longer_reach_with_as_much_more_variance_keeps_the_semivariogram_at_short_distances():
    form = forms.Form(1.5, {"noise_ratio": -3, "decay": 3, "long_decay": -1, "share": 0.5})

    def semivariance_in_nuggets(form):
        kernel = form.kernel(forms.trace_free(1))
        sites = torch.tensor([[0], [1e-3], [1e-2], [1e3]], dtype=torch.float64)
        return (1 - kernel(sites).to_dense()[0, 1:]) / np.exp(form["noise_ratio"])

    ratio = semivariance_in_nuggets(form.with_long_scale(4, 4)) / semivariance_in_nuggets(form)
    close(ratio[:2], [1, 1], 1e-3)
    assert ratio[2] > 2
