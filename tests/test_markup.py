"""A stack, a prediction and totals as a notebook shows them."""

import numpy as np
import pandas as pd
import pytest
import reference as ref
import torch
from pages import Page
from scipy import stats

import torchstack as ts

COORDS, Y, X = ref.field(40)
ODD = '<b onclick="x()">Zn</b> & $a$'


def numbers(rows):
    return np.array([[float(cell.replace(",", "")) for cell in row] for row in rows])


@pytest.fixture(scope="module")
def stack():
    return ts.fit(COORDS, pd.Series(Y, name=ODD), pd.DataFrame({ODD: X[:, 0]}))


def test_a_stack_shows_the_numbers_of_its_tables(stack):
    page = Page(stack._repr_html_())
    (_, *rows), expected = page.tables["Coefficients"], stack.tables()["coefficients"]
    assert [row[0] for row in rows] == ["intercept", ODD, "sill", "nugget"]
    np.testing.assert_allclose(numbers(row[1:] for row in rows), expected, rtol=1e-4)
    assert "b" not in page.tags


def test_a_prediction_shows_its_moments_and_quantiles():
    prediction = ts.StudentTMixture([1.0], [5.0], [[0.0], [2000.0]], [[1.0], [3.0]])
    heading, *rows = Page(prediction._repr_html_()).tables["y, shape [2]"]
    t = stats.t(5, [0, 2000], [1, 3])
    assert heading == ["", "mean", "stddev", "2.5%", "median", "97.5%"]
    expected = np.c_[[0, 1], t.mean(), t.std(), t.ppf(0.025), t.median(), t.ppf(0.975)]
    np.testing.assert_allclose(numbers(rows), expected, rtol=1e-3, atol=1e-9)


def test_a_long_prediction_shows_its_two_ends_by_index():
    loc = torch.arange(2000.0).view(1000, 2, 1).requires_grad_()
    (_, *rows), *_ = Page(ts.StudentTMixture([1.0], [5.0], loc, [1.0])._repr_html_()).tables.values()
    assert [row[:2] for row in rows[4:7]] == [["2, 0", "4"], ["…", "…"], ["997, 1", "1,995"]] and len(rows) == 11


@pytest.mark.parametrize("family", ref.outcomes(Y))
def test_every_family_shows_a_prediction_of_any_shape(family):
    candidates = ts.grid(decay=4, nu=0.5, noise_ratio=0.1, sill=None if family == "student" else 1)
    stack = ts.fit(COORDS, **ref.outcomes(Y)[family], candidates=candidates)
    prediction = stack.predict(COORDS[:3], **ref.unit_size(stack))
    for part in (prediction, prediction[1], prediction[:0]):
        (_, *rows), *_ = Page(part._repr_html_()).tables.values()
        np.testing.assert_allclose([float(row[1]) for row in rows], part.mean.flatten(), rtol=1e-3)


def test_totals_show_their_table_under_the_users_labels():
    stack = ts.fit(COORDS, pd.DataFrame({ODD: Y, "Cu": X[:, 0]}))
    totals = stack.totals(COORDS[:4], by=["<i>", "<i>", "west", "west"], num_draws=50)
    page = Page(totals._repr_html_())
    _, *rows = page.tables["Totals, from 50 draws"]
    assert [tuple(row[:2]) for row in rows] == list(totals.table().index) and not {"b", "i"} & set(page.tags)
    np.testing.assert_allclose(numbers(row[2:] for row in rows), totals.table(), rtol=1e-3)
