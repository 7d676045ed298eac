"""Files of versions 2 and 3 must predict what they did in release 3."""

import datetime
import json
import pickle
from pathlib import Path

import example_terms  # noqa: F401  (a stored file has one of its factors)
import gpytorch.kernels as gk
import numpy as np
import pytest
import reference as ref
import torch
from reference import close

import torchstack as ts

COORDS, Y, X = ref.field(30)


@pytest.mark.parametrize("name", ["local", "stations"])
def test_version_2_files_still_predict_what_they_did(name):
    folder = Path(__file__).parent / "version2"
    stack, expected = ts.load(folder / f"{name}.safetensors"), json.loads((folder / "results.json").read_text())
    prediction = stack.predict(expected["coords"], expected["X"])
    found = [prediction.mean.tolist(), prediction.stddev.tolist(), prediction.icdf(0.99).tolist()]
    close(found, expected[name], 1e-6 if name == "stations" else 1e-8)  # Vecchia now weights uneven noise otherwise
    assert "Local sill (weight" in str(stack)


@pytest.mark.parametrize("name", ["student", "hurdle", "poisson", "censored_boxcox"])
def test_version_2_files_of_the_families_still_predict_what_they_did(name):
    folder = Path(__file__).parent / "version2"
    stack, targets = ts.load(folder / f"{name}.safetensors"), json.loads((folder / "results.json").read_text())
    prediction = stack.predict(targets["coords"], targets["X"], **ref.unit_size(stack))
    found = prediction.mean, prediction.stddev, prediction.icdf(0.99), stack.held_out.mean
    for values, expected in zip(found, json.loads((folder / "families.json").read_text())[name], strict=True):
        close(values, expected)


def test_a_version_2_file_with_time_outcomes_and_a_varying_coefficient_still_predicts_what_it_did():
    folder = Path(__file__).parent / "version2"
    stack, targets = ts.load(folder / "structure.safetensors"), json.loads((folder / "results.json").read_text())
    where = {"coords": targets["coords"], "time": datetime.date(2024, 1, 3)}
    found = stack.predict(X=targets["X"], **where).icdf(0.9), stack.coefficients_at(**where).icdf(0.9)
    for values, expected in zip(found, json.loads((folder / "structure.json").read_text()), strict=True):
        close(values, expected)


@pytest.mark.parametrize("name", ["lognormal_crs", "binomial_vecchia", "nuts", "head"])
def test_version_2_files_of_the_other_kinds_still_predict_what_they_did(name):
    """The head's state has a kernel of the user's own, and sills from unseen rows."""
    import geopandas as gpd

    folder = Path(__file__).parent / "version2"
    targets, expected = (json.loads((folder / f"{x}.json").read_text()) for x in ("results", "others"))
    if name == "head":
        head = ts.nn.StackHead([ts.ConjugateGP(gk.RBFKernel(), 1), ts.ConjugateGP(ts.Matern(1.5, decay=1), 1)])
        head.load_state_dict(torch.load(folder / "head.pt", weights_only=True))
        stack = head.stack
    else:
        stack = ts.load(folder / f"{name}.safetensors")
    coords = targets["coords"]
    if name == "lognormal_crs":
        coords = gpd.GeoSeries.from_xy(*np.transpose(coords), crs="EPSG:4326").to_crs("EPSG:3857")
    prediction = stack.predict(coords, targets["X"], target="response" if name == "binomial_vecchia" else "outcome")
    close(stack.held_out.mean, expected[name]["held_out"])
    # Vecchia's neighbourhoods may improve, within a quarter of a standard deviation.
    tolerance = min(expected[name]["stddev"]) / 4 if name == "binomial_vecchia" else 1e-7
    close(prediction.mean, expected[name]["mean"], tolerance)
    close(prediction.stddev, expected[name]["stddev"], tolerance)


@pytest.mark.parametrize("name", ["terms", "hurdle", "boxcox"])
def test_version_3_files_still_predict_what_they_did_and_have_their_recipe(name):
    """The first has a factor from outside the package, the second times, and the third given candidates and a prior."""
    folder = Path(__file__).parent / "version3"
    stack, expected = ts.load(folder / f"{name}.safetensors"), json.loads((folder / "results.json").read_text())[name]
    prediction = stack.predict(COORDS[:4], X[:4], time=None if name == "boxcox" else 1.5, target="signal")
    close([prediction.mean.tolist(), prediction.stddev.tolist()], expected["signal"])
    close(stack.held_out.cdf(1.0), expected["held_out"])
    assert [term.name for term in stack.model.recipe.terms] == expected["terms"]


def test_a_version_3_file_with_shrunk_columns_still_predicts_what_it_did():
    """It has a flexible trend, a Smooth, a Random and a Season. The targets reach a new level, and beyond the data."""
    folder = Path(__file__).parent / "version3"
    stack, expected = ts.load(folder / "trends.safetensors"), json.loads((folder / "trends.json").read_text())
    prediction = stack.predict(expected["coords"], expected["X"], time=1.5)
    close([prediction.mean.tolist(), prediction.stddev.tolist()], expected["outcome"])
    close(stack.effect("season")[1].mean, expected["season"])
    assert [term.name for term in stack.model.recipe.trend_terms] == ["smooth", "random", "season"]


@pytest.mark.parametrize(
    ("name", "results"),
    [("negbin", "shapes"), ("gamma", "shapes"), ("logit", "bounds-and-amounts"), ("amounts", "bounds-and-amounts")],
)
def test_version_3_files_of_the_newer_families_still_predict_what_they_did(name, results):
    folder = Path(__file__).parent / "version3"
    stack = ts.load(folder / f"{name}.safetensors")
    prediction = stack.predict([[0.2, 0.3], [0.7, 0.6]], **ref.unit_size(stack))
    expected = json.loads((folder / f"{results}.json").read_text())[name]
    close(torch.stack([prediction.mean, prediction.stddev, prediction.cdf(3)]), expected)


def test_a_version_3_file_of_cokriging_still_predicts_what_it_did():
    folder = Path(__file__).parent / "version3"
    stack, expected = ts.load(folder / "cokriging.safetensors"), json.loads((folder / "cokriging.json").read_text())
    close(stack.predict(expected["coords"], expected["X"]).quantiles([0.1, 0.5]), expected["quantiles"])


def test_a_version_3_file_of_nuts_on_counts_still_predicts_what_it_did():
    folder = Path(__file__).parent / "version3"
    fit, expected = ts.load(folder / "nuts-negbin.safetensors"), json.loads((folder / "nuts-negbin.json").read_text())
    close(fit.predict(COORDS[:3], X[:3], exposure=2).cdf(3), expected["cdf"])
    close(fit.held_out.cdf(3), expected["held_out"])


def test_a_release_2_pickle_whose_varying_coefficient_has_a_scaled_kernel_predicts_what_it_did():
    stored = pickle.loads((Path(__file__).parent / "version2" / "scaled-varying.pickle").read_bytes())
    prediction = stored["stack"].predict([[0.2, 0.3], [0.7, 0.6]], [[1.0], [-2.0]])
    close(torch.stack([prediction.mean, prediction.stddev]), [stored["mean"], stored["stddev"]])
