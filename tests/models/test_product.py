"""A hurdle holds, checks, numbers and folds all of its rows."""

import re

import numpy as np
import pytest
import reference as ref
from reference import close, same

import torchstack as ts

COORDS, FIELD, X = ref.field(80)
PRESENT = np.arange(80) % 2 == 1
Y = PRESENT * np.exp((FIELD - 2 * X[:, 0]) / 2)
FIXED = ts.grid(decay=[3, 9], nu=0.5, noise_ratio=0.2, sill=0.7)


def fit(**options):
    return ts.fit(**{"coords": COORDS, "y": Y, "X": X, "family": "hurdle", "candidates": FIXED} | options)


def changed(values, row, value):
    values = values.copy()
    values[row] = value
    return values


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"y": changed(Y, 61, 1e15)}, "wild value, such as 1e+15 (row 61)"),
        ({"X": np.c_[X, ~PRESENT * X[:, 0] ** 2]}, "where y is above 0, X has collinear"),
    ],
    ids=["a wild amount", "collinear among the amounts"],
)
def test_a_warning_is_given_once_with_the_callers_row_and_is_in_the_summary(options, message, tmp_path):
    with pytest.warns(UserWarning, match=re.escape(message)) as caught:
        fit(**options).save(tmp_path / "stack")
    caught = [x for x in caught if "held-out means" not in str(x.message)]  # such data may spoil those too
    assert len(caught) == 1 and message in " ".join(str(ts.load(tmp_path / "stack")).split())


def test_an_error_about_the_amounts_has_the_callers_rows():
    with pytest.raises(ValueError, match=r"repeats a site \(rows 41, 61\)"):
        fit(coords=changed(COORDS, 61, COORDS[41]), relative_noise=changed(np.ones(80), [41, 61], 0))


def test_one_label_for_each_row_is_leave_one_out():
    for folds in (np.arange(80), 80):
        same(fit(folds=folds).held_out, fit(folds="loo").held_out, 1e-12)


def test_both_parts_have_the_same_folds():
    labels = np.arange(80) // 16
    stack = fit(folds=labels)
    presence = ts.fit(COORDS, PRESENT, X, family="binomial", candidates=FIXED, folds=labels)
    amount = ts.fit(
        COORDS[PRESENT], Y[PRESENT], X[PRESENT], family="lognormal", candidates=FIXED, folds=labels[PRESENT]
    )
    close(stack.held_out.mean[PRESENT], presence.held_out.mean[PRESENT] * amount.held_out.mean)


def test_folds_that_leave_no_amounts_are_refused_before_any_work(forbid_work):
    forbid_work()
    with pytest.raises(ValueError, match="among the 40 rows where y is above 0, folds has one distinct label"):
        fit(folds=PRESENT)


def test_the_tables_and_the_warnings_cover_both_parts():
    stack = fit(candidates=ts.grid(decay=[200, 400], nu=0.5, noise_ratio=0.2, sill=0.7), y=Y * (COORDS[:, 0] > 0.3))
    tables = stack.tables()
    for prefix, part in {"": stack.parts["amount"], "presence ": stack.parts["presence"]}.items():
        for name in ("candidates", "coefficients", "terms"):
            assert tables[prefix + name].equals(part.tables()[name])
    assert "for the presence, all weight is on the edge" in str(stack)


def test_targets_near_the_zeros_are_not_far_from_the_data():
    coords = np.where(PRESENT[:, None], COORDS / 20, COORDS)
    stack = fit(coords=coords)
    prediction = stack.predict([[0.9, 0.9]], [0])  # a warning would be an error
    assert prediction.cdf(0) > 0.5


def test_only_a_composite_has_parts_and_only_a_blend_has_shares():
    assert not hasattr(fit(), "shares") and not hasattr(fit().parts["amount"], "parts")
