import numpy as np
import pandas as pd
import pytest
import reference as ref
import torch
from hypothesis import given
from hypothesis import strategies as st
from reference import close
from scipy import integrate, stats

import torchstack as ts
from torchstack import metrics
from torchstack.distributions import InverseGammaMixture, StudentT

W, DF, LOC, SCALE = [0.2, 0.5, 0.3, 0], [4.0, 30.0, 900.0, 1.5], [-3.0, 0.0, 1.0, 9.0], [1.0, 0.2, 2.0, 1.0]


def tensor(value, **options):
    return torch.tensor(value, dtype=torch.float64, device=ref.DEVICE, **options)


def mixture():
    return ts.StudentTMixture(W, DF, tensor([LOC]), SCALE)


def mixed(method, x):
    return sum(w * getattr(stats.t(*p), method)(x) for w, *p in zip(W, DF, LOC, SCALE, strict=True))


@pytest.mark.parametrize("df", [1.01, 2, 5.5, 39, 41, 101, 800, 1e6, 1e12])
def test_the_t_distribution_equals_scipys_far_into_the_tail(df):
    z, t = (
        np.r_[-np.geomspace(1e-6, 25 if df > 200 else 2000, 50), 0, np.geomspace(1e-6, 25, 20)],
        StudentT(tensor(df), tensor(0), tensor(1)),
    )
    np.testing.assert_allclose(ref.array(t.cdf(z)), stats.t(df).cdf(z), rtol=1e-9)
    close(t.log_prob(z), stats.t(df).logpdf(z), 1e-11)
    assert t.cdf([-np.inf, np.inf]).tolist() == pytest.approx([0, 1], abs=1e-100)


def test_the_mixture_equals_a_sum_of_scipys_distributions():
    x, ours = np.linspace(-8, 8, 9), mixture()
    close(ours.cdf(x), mixed("cdf", x), 1e-12)
    close(ours.log_prob(x), np.log(mixed("pdf", x)), 1e-12)
    mean = np.dot(W, LOC)
    close(ours.mean, [mean])
    close(ours.variance, [integrate.quad(lambda v: (v - mean) ** 2 * mixed("pdf", v), -np.inf, np.inf)[0]], 1e-7)
    assert ours.icdf([0, 1]).tolist() == [-np.inf, np.inf] and "components=4" in repr(ours)
    torch.manual_seed(0)
    assert stats.kstest(ref.array(ours.sample([20_000]))[:, 0], lambda v: mixed("cdf", v)).pvalue > 1e-4


def test_intervals_are_quantiles_and_not_moments():
    close(torch.stack(ts.StudentTMixture([0.5, 0.5], 1e9, [-2, 2], 1).interval(0.95)), [-3.645, 3.645], 1e-4)


@given(
    st.lists(
        st.tuples(st.floats(0.01, 1), st.floats(1.5, 1e7), st.floats(-100, 100), st.floats(1e-3, 100)),
        min_size=1,
        max_size=5,
    ),
    st.floats(1e-10, 1 - 1e-10),
)
def test_cdf_inverts_icdf(components, q):
    weights, *rest = np.array(components).T
    ours = ts.StudentTMixture(weights / weights.sum(), *rest)
    assert ours.cdf(ours.icdf(q)).item() == pytest.approx(q, rel=1e-8)


def test_quantiles_and_crps_are_differentiable():
    def run(loc, scale, logits):
        ours = ts.StudentTMixture(logits.softmax(0), DF[:3], loc[None], scale)
        return ours.icdf([0.1, 0.9]), ours.cdf(0.0), metrics.crps(ours, [0.3])

    assert torch.autograd.gradcheck(run, [tensor(x[:3], requires_grad=True) for x in (LOC, SCALE, W)])


def test_the_inverse_gamma_mixture_equals_scipys():
    ours, parts = (
        InverseGammaMixture(tensor([0.3, 0.7]), tensor([5, 5]), tensor([1, 40])),
        stats.invgamma(5, scale=[1, 40]),
    )
    for q in (0.001, 0.3, 0.8):
        x = ours.icdf(q).item()
        close(parts.cdf(x) @ [0.3, 0.7], q, 1e-9)
        close(ours.log_prob(x), np.log(parts.pdf(x) @ [0.3, 0.7]))
    close(ours.variance + ours.mean**2, (parts.var() + parts.mean() ** 2) @ [0.3, 0.7])
    assert ours.cdf(0) == 0 and ours.log_prob(-1) == -np.inf
    torch.manual_seed(0)
    assert stats.kstest(ref.array(ours.sample([20_000])), lambda v: parts.cdf(v[:, None]) @ [0.3, 0.7]).pvalue > 1e-4


@pytest.mark.parametrize("y", [-4.0, 0.1, 30.0])
def test_crps_equals_its_defining_integral(y):
    below = integrate.quad(lambda v: mixed("cdf", v) ** 2, -np.inf, y)[0]
    above = integrate.quad(lambda v: mixed("sf", v) ** 2, y, np.inf)[0]
    close(metrics.crps(mixture(), [y]), below + above, 1e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mixture().interval(95), "level"),
        (lambda: mixture().icdf(1.5), "between 0 and 1"),
        (lambda: ts.StudentTMixture([1, 1], 3, 0, 1), "sum to 1"),
        (lambda: ts.StudentTMixture([1], 3, 0, -1), "scale"),
        (lambda: metrics.rmse([1, 2], [1, 2, 3]), r"\[3\].*\[2\]"),
        (lambda: metrics.crps([1, 2], [1, 2]), "StudentTMixture"),
    ],
)
def test_bad_arguments_are_refused(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_the_median_and_quantiles_equal_scipys():
    ours, theirs = ts.StudentTMixture([1], 5, [[0], [1], [4]], 2), stats.t(5, [0, 1, 4], 2)
    close(ours.median, [0, 1, 4])
    close(ours.quantiles([0.05, 0.5, 0.95]), theirs.ppf([[0.05], [0.5], [0.95]]))
    close(ours.quantiles(0.1), theirs.ppf(0.1))
    with pytest.raises(ValueError, match="probabilities"):
        ours.quantiles([5, 95])


@pytest.mark.parametrize(
    "index", [1, -1, slice(2), slice(0), [2, 0], np.array([True, False, True]), (..., 1), (0, 1), None]
)
def test_a_mixture_is_indexed_like_a_tensor_of_its_batch_shape(index):
    weights = torch.tensor([[0.2, 0.8], [0.6, 0.4]], dtype=torch.float64)
    whole = ts.StudentTMixture(weights, [3, 9], np.arange(12.0).reshape(3, 2, 2), 1, name="zinc")
    part = whole[index]
    assert part.batch_shape == whole.mean[index].shape and part.name == "zinc"
    close(part.icdf(0.3), whole.icdf(0.3)[index])


def test_expand_broadcasts_and_a_pandas_mask_selects():
    whole = ts.StudentTMixture([0.5, 0.5], 4, [[0, 1], [2, 5]], 1)
    wide = whole.expand((3, 2))
    assert wide.sample().shape == (3, 2) and wide.sample().unique().numel() == 6
    close(wide.stddev, whole.stddev.expand(3, 2))
    close(whole[0].expand([4]).median, np.full(4, 0.5))
    close(ts.StudentTMixture([1], 4, 7, 1).expand([2])[1].mean, 7)
    close(whole[pd.Series([False, True], index=[8, 3])].mean, [3.5])
    with pytest.raises(RuntimeError, match="size"):
        whole.expand((3,))
