import re
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import reference as ref
import xarray as xr
from pages import Page
from reference import close
from scipy import stats

import torchstack as ts
from torchstack.report import Brief
from torchstack.report.checks import checks
from torchstack.report.maps import Maps
from torchstack.report.places import Places

COORDS, Y, X = ref.field(40)
CHECKS = ["Predicted against observed", "Calibration", "Held-out errors", "Semivariogram"]
MAPS = ["Predicted mean", "Its uncertainty"]
ODD = '<script src="https://example.org/x.js"></script> $a % b$ 亜鉛\x01'


@pytest.fixture
def report(tmp_path):
    def write(stack):
        stack.report(tmp_path / "fit.html")
        return Page((tmp_path / "fit.html").read_text("utf-8"))

    return write


def one_candidate(**options):
    return ts.grid(decay=4, nu=0.5, noise_ratio=0.1, **options)


@pytest.mark.slow
@pytest.mark.parametrize("family", ref.outcomes(Y))
def test_every_family_has_its_scores_maps_and_checks(family, report):
    candidates = one_candidate(sill=None if family == "student" else 1)
    stack = ts.fit(COORDS, **ref.outcomes(Y)[family], candidates=candidates)
    page = report(stack)
    _, (_, rmse, *_) = page.tables["Leave-one-out cross-validation"]
    assert float(rmse) == pytest.approx(stack.tables()["validation"].RMSE.item(), rel=1e-3)
    assert page.titles == MAPS + CHECKS and not plt.get_fignums()


def test_the_page_leads_with_warnings_loads_nothing_and_keeps_names_as_text(report):
    with pytest.warns(UserWarning, match="wild value"):
        stack = ts.fit(
            pd.DataFrame(COORDS, columns=[f"a {ODD}", f"b {ODD}"]),
            pd.Series(np.r_[-500, Y[1:]], name=ODD),
            pd.DataFrame({ODD: [ODD, "</table>"] * 20}),
        )
    with plt.rc_context({"text.usetex": True}):
        page = report(stack)
    assert page.text.index("Warning: y has 1 wild value") < page.text.index("kriging model") and ODD in page.text
    assert not {"script", "link", "iframe", "a"} & set(page.tags)
    assert all(value.startswith("data:") for name, value in page.attributes if name in ("src", "href"))
    for _, svg in page.figures:
        links = [value for node in svg.iter() for name, value in node.attrib.items() if name.endswith("href")]
        assert all(link.startswith(("#", "data:")) for link in links)
        assert ODD[:-1] in "".join(svg.itertext())
    assert page.tags.count("figcaption") == len(page.figures) == 7


def test_a_hurdle_over_time_has_the_effects_of_both_parts_and_its_errors_over_time(report):
    days = pd.date_range("2024-03-01", periods=4, tz="Europe/Paris").repeat(10)
    options = ref.outcomes(Y)["hurdle"] | {"candidates": one_candidate(sill=1), "time": days}
    page = report(ts.fit(COORDS, X=pd.DataFrame({"depth": X[:, 0]}), **options))
    assert page.titles[:4:2] == [f"What the covariates leave unexplained in the {x}" for x in ("presence", "amount")]
    assert "Errors over time" in page.titles
    assert page.titles[-3:] == [f"The effect of depth{x}" for x in ("", " on the presence", " on the amount")]
    assert "the last time, 2024-03-03T23" in page.text


@pytest.mark.parametrize("gaps", [False, True])
def test_each_outcome_has_figures_of_its_own(gaps, report):
    outcomes = pd.DataFrame({"Ca": Y, "Mg": np.where(gaps & (np.arange(40) % 3 == 0), np.nan, X[:, 0] - Y)})
    page = report(ts.fit(COORDS, outcomes, COORDS[:, :1] ** 2, gaps=gaps))
    assert [page.titles.count(title) for title in ("Calibration", "The effect of X0")] == [2, 2]
    assert "semivariance of Mg" in "".join(page.figures[-3][1].itertext())


def test_a_nuts_fit_shows_its_parameters_and_warns_of_its_short_chain(report):
    with warnings.catch_warnings(action="ignore"):
        page = report(ts.mcmc.fit(COORDS, Y, nu=0.5, num_chains=1, warmup_steps=10, num_samples=10))
    assert page.tables["Parameters of the kernel"][1][0] == "range" and "Warning: the effective sample" in page.text


LAYOUTS = {
    "plain": (pd.DataFrame(COORDS, columns=["east", "north"]), {}),
    "north first": (pd.DataFrame(COORDS * [3, 1], columns=["north", "east"]), {}),
    "across 180°": (
        pd.DataFrame((COORDS * 4 + [358, 60]) % 360 - [180, 0], columns=["longitude", "latitude"]),
        {"lonlat": True},
    ),
    "to the pole": (
        pd.DataFrame(COORDS * [40, 10 / COORDS[:, 1].max()] + [0, 80], columns=["longitude", "latitude"]),
        {"lonlat": True},
    ),
    "with depth": (pd.DataFrame(np.c_[COORDS, X], columns=["east", "north", "depth"]), {}),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_map_is_the_prediction_at_its_own_coordinates_with_east_to_the_right(layout):
    coords, options = LAYOUTS[layout]
    stack = ts.fit(coords, Y, **options)
    ax = Maps(stack, Brief()).pictures(None, "y")[0].ax
    assert (ax.get_xlabel(), ax.get_ylabel()) in (("east", "north"), ("longitude", "latitude"))
    corners, image = np.asarray(ax.collections[0].get_coordinates()), ax.collections[0].get_array()
    centres = ((corners[1:, 1:] + corners[:-1, :-1]) / 2)[~image.mask].clip(max=[360, 90])
    cells = pd.DataFrame(centres, columns=[ax.get_xlabel(), ax.get_ylabel()]).assign(depth=np.median(X))
    close(image.compressed(), stack.predict(cells, target="response").mean, 1e-6)
    assert np.ptp(centres[:, 0]) < 50


def test_degrees_come_back_as_they_were_given():
    coords = COORDS * [300, 150] - [150, 75]
    close(Places.of(ts.fit(coords, Y, lonlat=True, candidates=one_candidate()).data).points, coords)


@pytest.mark.parametrize(
    "coords", [COORDS[:, 0], np.c_[np.full(40, 7.0), COORDS[:, 0]]], ids=["one", "one that varies"]
)
def test_a_transect_is_a_curve(coords, report):
    assert report(ts.fit(coords, Y)).titles == ["Predicted mean", *CHECKS]


def test_the_errors_on_the_map_are_normal_scores_at_their_own_sites():
    stack = ts.fit(COORDS, Y, candidates=one_candidate())
    dots, held_out = list(checks(stack, None, "y"))[2].ax.collections[0], stack.held_out
    scores = stats.norm.ppf(stats.t(held_out.df[:, 0], held_out.loc[:, 0], held_out.scale[:, 0]).cdf(Y))
    order = np.argsort(COORDS[:, 0])
    close(dots.get_offsets(), COORDS[order])
    close(dots.get_array(), scores[order], 1e-6)


def test_a_bad_path_is_refused_before_any_work(tmp_path, forbid_work):
    stack = ts.fit(COORDS, Y, candidates=one_candidate())
    forbid_work()
    with pytest.raises(FileNotFoundError, match="does not exist"):
        stack.report(tmp_path / "missing" / "fit.html")
    with pytest.raises(IsADirectoryError, match="add the name of a file"):
        stack.report(tmp_path)


def test_the_figures_hold_the_readings_as_pixels_and_not_as_numbers(report):
    coords, y, X = ref.field(150)
    for title, svg in report(ts.fit(coords, y, X, candidates=one_candidate())).figures:
        shapes = [x for x in svg.iter() if x.tag.endswith(("use", "path"))]
        assert len(shapes) < 75 and max(len(x.get("d", "").split()) for x in shapes) < 75, title


def test_a_report_on_a_region_leads_with_its_maps_and_the_area_above(tmp_path):
    rng, axis = np.random.default_rng(0), np.arange(5, 100, 10)
    height = xr.DataArray(np.where(axis[:, None] > 90, np.nan, np.tile(axis, (10, 1))), {"y": axis, "x": axis})
    coords = rng.uniform(0, 70, (60, 2))
    zinc = pd.Series(np.exp(coords[:, 0] / 15 + 0.05 * rng.normal(size=60)), name="zinc")
    stack = ts.fit(coords, zinc, pd.DataFrame({"height": coords[:, 0]}), family="lognormal")
    with pytest.warns(UserWarning, match="'height' is outside"):
        stack.report(tmp_path / "site.html", region=(0, 0, 100, 100), X={"height": height}, thresholds=[np.exp(2)])
    with pytest.raises(ValueError, match="pass X= with rasters of"):
        stack.report(tmp_path / "site.html", thresholds=[1])
    page = (tmp_path / "site.html").read_text()
    order = ["Predicted mean", "Its uncertainty", "chance of exceeding 7.389", "for sure", "Beyond the samples"]
    places = [page.index(text) for text in (*order, "How much", "Predicted against observed", "What was fitted")]
    assert places == sorted(places)
    assert 68 < float(re.search(r"zinc above 7.389.*?([\d.]+)%", page)[1]) < 72 and re.search(
        r"out of (9,0|8,9)\d0", page
    )


@pytest.mark.parametrize("name", ["categorical", "ordinal", "composition"])
def test_a_region_suits_classes_and_several_outcomes(name, tmp_path):
    thresholds = {"categorical": [], "ordinal": [1], "composition": [0.4]}[name]
    ts.fit(COORDS, **ref.classes(Y)[name]).report(tmp_path / "fit.html", region=(0, 0, 1, 0.02), thresholds=thresholds)
    shares = re.findall(
        r">([\d.]+)%</td></tr>", (tmp_path / "fit.html").read_text().split("How much")[1].split("</table>")[0]
    )
    assert len(shares) == 3 and (name == "composition" or abs(sum(map(float, shares)) - 100) < 0.2)


def test_prevalences_are_checked_as_proportions_and_skewed_values_on_log_scales():
    trials = 10 + 30 * np.arange(len(Y))
    positive = np.random.default_rng(0).binomial(trials, 0.3)
    ax = next(checks(ts.fit(COORDS, positive, family="binomial", trials=trials), None, "y")).ax
    ref.close(np.sort(np.concatenate([line.get_xdata() for line in ax.lines[:2]])), np.sort(positive / trials))
    assert ax.get_xscale() == "linear"
    assert next(checks(ts.fit(COORDS, np.exp(Y), family="lognormal"), None, "y")).ax.get_yscale() == "log"
