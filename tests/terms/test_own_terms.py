"""A term that the package has never heard of must work wherever its own do."""

import pickle
from dataclasses import dataclass

import gpytorch.kernels as gk
import numpy as np
import pandas as pd
import pytest
import reference as ref
import torch
from example_terms import Curve, Cycle, Drift
from reference import close, same
from scipy import stats
from scipy.optimize import minimize

import torchstack as ts
from torchstack.api import read_job
from torchstack.inputs import Request
from torchstack.proposals.sample import Sample
from torchstack.terms import SPACE, Along, Loading, OverSpace, Term
from torchstack.terms import form as forms
from torchstack.terms.factor import FACTORS

COORDS, FIELD, _ = ref.field(160)
RNG = np.random.default_rng(4)
X = pd.DataFrame({"depth": RNG.uniform(0, 60, 160), "soil": ["clay", "sand"] * 80})
DAYS = RNG.uniform(0, 50, 160)
SMOOTH = np.sin(4 * COORDS[:, 0])
CURVED = SMOOTH + 2 * np.sin(X.depth.to_numpy() / 6) + 0.2 * RNG.normal(size=160)
CYCLIC = SMOOTH + 2 * np.sin(2 * np.pi * DAYS / 7) + 0.2 * RNG.normal(size=160)
MODEL = ts.ConjugateGP(ts.Matern(1.5, decay=4), 0.1)
PRIOR = ts.Prior(beta_mean=0.0, beta_cov=2.0, shape=2.0, rate=1.0)


def test_varying_is_what_the_keyword_means():
    for candidates in (None, ref.small_grid()):
        fits = [
            ts.fit(COORDS[:50], CURVED[:50], X[:50], candidates=candidates, **options)
            for options in ({"varying": ["depth", "soil"]}, {"terms": [ts.Varying("depth"), ts.Varying(1)]})
        ]
        same(*(fit.predict(COORDS[50:], X[50:]) for fit in fits), 1e-12)


def test_a_fixed_variance_is_a_share_of_the_sill():
    x = stats.zscore(X.depth.to_numpy())
    fit = MODEL.condition(COORDS, CURVED, X[["depth"]], terms=[ts.Varying("depth", variance=0.3)], prior=PRIOR)
    design = ref.with_ones(X[["depth"]].to_numpy())
    C = ref.matern(COORDS, COORDS, 4, 1.5) * (1 + 0.3 * np.outer(x, x)) + 0.1 * np.eye(160) + 2 * design @ design.T
    close(fit.log_marginal_likelihood, stats.multivariate_t(np.zeros(160), C / 2, 4).logpdf(CURVED))
    table = ts.fit(COORDS, CURVED, X, terms=[ts.Varying("depth", variance=0.3)]).tables()["terms"]
    close(table.variance["varying (depth)"] / table.variance["field"], 0.3)


def test_beside_a_given_candidate_a_terms_parameters_are_the_likeliest():
    depth, design = X[["depth"]].to_numpy(), ref.with_ones(X[["depth"]].to_numpy())

    def loss(logs):
        """Minus the restricted log likelihood, and the priors, for the variance and the inverse lengthscale."""
        curve = np.exp(logs[0]) * ref.matern(depth, depth, np.sqrt(3) * np.exp(logs[1]), 1.5)
        inverse = np.linalg.inv(K := ref.matern(COORDS, COORDS, 4, 1.5) + curve + 0.1 * np.eye(160))
        information = design.T @ inverse @ design
        residual = CURVED - design @ np.linalg.solve(information, design.T @ inverse @ CURVED)
        logdets = np.linalg.slogdet(K)[1] + np.linalg.slogdet(information)[1]
        priors = ((logs[0] + 1) / 2.5) ** 2 + ((logs[1] + np.log(depth.std() / np.sqrt(10))) / 2.5) ** 2
        return (logdets + 158 * np.log(residual @ inverse @ residual) + priors) / 2

    fit = MODEL.condition(COORDS, CURVED, X[["depth"]], terms=[Curve("depth")])
    table = fit.tables()["terms"]
    reach = ts.Matern(1.5, lengthscale=1).effective_range.item()
    found = np.log([table.variance.iloc[1] / table.variance.iloc[0], reach / table["covariate range"].iloc[1]])
    assert loss(found) < minimize(loss, [0, -2]).fun + 0.1
    close([table["range"]["field"], fit.candidates[0].noise_ratio], [MODEL.kernel.effective_range, 0.1])


def test_a_new_factor_gives_the_dense_formula():
    fit = MODEL.condition(COORDS[:120], CYCLIC[:120], time=DAYS[:120], terms=[Cycle(7)], prior=PRIOR)
    field, cycle, _ = (row for _, row in fit.tables()["terms"].iterrows())
    wave = np.exp(-2 * (np.sin(np.pi * (DAYS[:, None] - DAYS) / 7) / cycle.width) ** 2)
    places = np.c_[COORDS, DAYS]
    C = ref.matern(places, places, 4, 1.5) + cycle.variance / field.variance * wave + 0.1 * np.eye(160) + 2
    close(fit.predict(COORDS[120:], time=DAYS[120:]).mean, C[120:, :120] @ np.linalg.solve(C[:120, :120], CYCLIC[:120]))


@pytest.mark.parametrize("others_isotropic", [False, True])
def test_the_likelihood_has_the_gradient_and_the_kernel_of_any_terms(others_isotropic):
    options = {"coords": COORDS[:70], "y": CYCLIC[:70], "X": X[:70], "time": DAYS[:70]}
    options["terms"] = [Cycle(7), Curve("depth"), Drift("soil"), ts.Varying("depth", variance=0.2)]
    job = read_job(Request(**options))
    sample = Sample(job.family.start(job.data), job.recipe.terms, 0)
    values = sample.start().values | {"ground 0": 0.3, "ground 1": -0.2}
    form = forms.Form(1.5, values, forms.all_stretches(np.eye(2)), others_isotropic)
    likelihood = sample.likelihood(form)
    ends = [[likelihood(form.but(**{name: x + h})).loss for h in (-1e-5, 1e-5)] for name, x in values.items()]
    close(likelihood(form).gradient, np.diff(ends)[:, 0] / 2e-5, 1e-6)
    other = form.but(**{name: x + 0.05 * k for k, (name, x) in enumerate(values.items())})
    first, second = (sample.candidates([x])[0].condition(**options).log_marginal_likelihood for x in (form, other))
    close(likelihood(other).loss - likelihood(form).loss, first - second, 1e-6)


CASES = {"curve": (CURVED, [Curve("depth")], None), "cycle": (CYCLIC, [Cycle(7)], DAYS)}


def split(case, **options):
    """A fit to three quarters of the rows, and the keywords and outcomes of the rest."""
    y, terms, time = CASES[case]
    old, new = (
        {"coords": COORDS[rows], "X": X[rows], "time": None if time is None else time[rows]}
        for rows in (slice(130), slice(130, None))
    )
    return ts.fit(y=y[:130], **old, **{"terms": terms} | options), new, y[130:]


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("solver", [ts.Exact(), ts.Vecchia(neighbors=15)], ids=repr)
def test_a_term_predicts_as_well_as_the_noise_allows_and_is_stored(case, solver, tmp_path):
    stack, new, truth = split(case, solver=solver)
    prediction = stack.predict(**new)
    assert ts.metrics.rmse(prediction, truth) < 2 * 0.2  # the term itself has a standard deviation of 1.4
    assert stack.tables()["terms"].share.idxmax().startswith(case)
    stack.save(tmp_path / "stack")
    for copy in (ts.load(tmp_path / "stack"), pickle.loads(pickle.dumps(stack))):
        same(copy.predict(**new), prediction, 1e-12)
        assert str(copy) == str(stack)


@pytest.mark.slow
@pytest.mark.parametrize("name", ref.outcomes(CURVED))
@pytest.mark.parametrize("given", [False, True], ids=["proposed", "given"])
def test_every_family_finds_a_curve(name, given):
    options = ref.outcomes(CURVED)[name]
    if given:
        options["candidates"] = ts.grid(decay=[3, 9], nu=1.5, noise_ratio=0.2, sill=0.2 if name != "student" else None)
    stack = ts.fit(COORDS, X=X[["depth"]], terms=[Curve("depth")], **options)
    depths = np.linspace(2, 58, 30)
    response = stack.predict(np.full((30, 2), 0.5), depths, target="response").mean
    assert stats.spearmanr(response, np.sin(depths / 6)).statistic > 0.8


def test_a_slope_that_drifts_in_time_is_mapped_by_coefficients_at():
    x, slope = stats.zscore(X.depth.to_numpy()), 1 + np.sin(DAYS / 8)
    stack = ts.fit(COORDS, CYCLIC + slope * x, x, time=DAYS, terms=[Drift(0), Cycle(7), Curve(0)])
    assert ts.metrics.rmse(stack.coefficients_at(COORDS, time=DAYS)[:, 1], slope) < 0.3 * slope.std()


def test_proposals_keep_their_terms_when_they_are_given_back():
    for case, (y, terms, time) in CASES.items():
        proposals = ts.propose(COORDS[:130], y[:130], X[:130], time=None if time is None else time[:130], terms=terms)
        (first, new, _), (second, *_) = split(case), split(case, candidates=proposals)
        same(first.predict(**new), second.predict(**new))


def test_a_users_kernel_with_a_fitted_term_is_trained_and_loaded(tmp_path):
    trained, fresh = ([ts.ConjugateGP(gk.RBFKernel(ard_num_dims=3).double(), ratio)] for ratio in (0.3, 1))
    stack, new, _ = split("cycle", candidates=trained, terms=[Cycle(7), ts.Varying("depth")])
    stack.predict(**new).mean.sum().backward()
    assert trained[0].kernel.raw_lengthscale.grad.all()
    stack.save(tmp_path / "stack")
    same(ts.load(tmp_path / "stack", candidates=fresh).predict(**new), stack.predict(**new))
    assert type(fresh[0].kernel) is gk.RBFKernel and torch.equal(fresh[0].noise_ratio, trained[0].noise_ratio)


def test_a_file_names_the_factor_that_it_needs(tmp_path, monkeypatch):
    split("cycle", candidates=[MODEL])[0].save(tmp_path / "stack")
    monkeypatch.delitem(FACTORS, "user.Wave")
    with pytest.raises(ValueError, match="factor Wave; define or import"):
        ts.load(tmp_path / "stack")


def test_the_regressor_and_the_maps_take_terms():
    table = pd.DataFrame({"depth": X.depth, "x": COORDS[:, 0], "y": COORDS[:, 1]})
    stack = ts.fit(COORDS, CURVED, X[["depth"]], terms=[Curve("depth")])
    expected = stack.predict(COORDS, X).mean
    close(
        ts.sklearn.StackRegressor(coords=["x", "y"], terms=[Curve("depth")]).fit(table, CURVED).predict(table), expected
    )
    close(
        ts.sklearn.StackRegressor(coords=[1, 2], terms=[Curve(0)]).fit(table.values, CURVED).predict(table.values),
        expected,
    )
    cell = ts.geo.predict_grid(stack, (0, 0, 1, 1), 1, {"depth": 9})["mean"]
    close(cell.values[0], stack.predict([[0.5, 0.5]], [9]).mean)


def term_of(*factors):
    @dataclass(frozen=True)
    class Made(Term):
        name = "made"

        def factors(self):
            return factors

    return Made()


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        (["depth"], "list of terms.*got 'depth'"),
        ([ts.Varying], "list of terms"),
        ([Curve("height")], "curve takes names or positions.*'height'"),
        ([Curve("soil")], "'soil' is categorical"),
        ([Cycle(7)], "'cycle' needs times"),
        ([Curve(0), Curve("depth")], r"'curve \(depth\)' is listed twice"),
        ([term_of()], "must be a list of torchstack.terms.Factor"),
        ([term_of(Along(0), Loading(0))], "take the same column"),
        ([term_of(Along(None))], "Along needs a column"),
        ([term_of(Along(SPACE))], "cannot take SPACE"),
    ],
)
def test_bad_terms_are_refused_before_any_work(terms, message, forbid_work):
    forbid_work()
    with pytest.raises((ValueError, TypeError), match=message):
        ts.fit(COORDS, CURVED, X, terms=terms)


def test_bad_settings_are_refused():
    proposals = ts.propose(COORDS[:40], CURVED[:40], X[:40], terms=[Curve("depth")])
    calls = {
        "variance must be finite and greater than 0": lambda: ts.Varying(0, variance=0),
        "second fit would find an iterator empty": lambda: ts.sklearn.StackRegressor(terms=iter([])).fit(
            COORDS, CURVED
        ),
        "must be a number, as a share": lambda: ts.Varying(0, variance=True),
        "one Varying for each": lambda: ts.Varying([0, 1]),
        "nu must be one of": lambda: OverSpace(nu=1.0),
        "width must be": lambda: ts.terms.Parameter(0, -1),
        "other terms than 'varying": lambda: ts.fit(COORDS, CURVED, X, varying=["depth"], candidates=proposals),
    }
    for message, call in calls.items():
        with pytest.raises((ValueError, TypeError), match=message):
            call()


def with_formula(function, **priors):
    class Odd(ts.terms.Factor):
        column = "depth"
        parameters = priors

        def formula(self, first, second, **values):
            return function(first, second, *values.values())

    return Odd()


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda a, b: (-(a - b).abs()).exp(), "one number for each pair"),
        (lambda a, b: (a * b)[..., 0].numpy(), "return a tensor"),
        (lambda a, b: ((a - b).sin() / (a - b))[..., 0], "NaN"),
        (lambda a, b: (-(a - b - 0.1).abs()).exp()[..., 0], "symmetric"),
        (lambda a, b: (-((a - b).abs() ** 2.05)).exp()[..., 0], "positive semi-definite"),
        (lambda a, b: (-(a - b).abs()).exp()[:, :, 0], "leading dimensions"),
        (lambda a, b: (-(a / a.std() - b / b.std()).abs()).exp()[..., 0], "that pair alone"),
    ],
)
def test_a_formula_that_is_no_covariance_is_refused_before_any_work(function, message, forbid_work):
    forbid_work()
    with pytest.raises(ValueError, match=f"formula of Odd .*{message}"):
        ts.fit(COORDS, CURVED, X, terms=[term_of(with_formula(function))])


def test_targets_at_which_a_formula_is_undefined_are_named():
    root = with_formula(lambda a, b: ((a + 2).sqrt() * (b + 2).sqrt())[..., 0])
    stack = MODEL.condition(COORDS, CURVED, X, terms=[term_of(root)])
    with pytest.raises(ValueError, match=r"formula of Odd gives NaN .*\(row 1\)"):
        stack.predict(COORDS[:2], X[:2].assign(depth=[5, -40]))


def test_no_parameter_hides_another_in_the_table():
    def table(*factors):
        term = term_of(*factors)
        return MODEL.condition(COORDS, CURVED, X.assign(day=DAYS), terms=[term]).tables()["terms"].iloc[1]

    def bell(a, b, width):
        return (-((a - b) / width).square()).exp()[..., 0]

    plain, clashing = (table(with_formula(bell, **{name: ts.terms.Parameter(0, 1)})) for name in ("width", "variance"))
    close([clashing["variance"], clashing["variance (depth)"]], [plain["variance"], plain["width"]])
    both = table(Along("depth"), Along("day"))
    assert both["covariate range (day)"] > 2 * both["covariate range (depth)"]  # only depth matters


def test_a_number_is_a_position_and_warns_if_it_is_also_another_columns_name():
    def labels(column, names):
        frame = pd.DataFrame(np.c_[X.depth, DAYS], columns=names)
        return MODEL.condition(COORDS, CURVED, frame, terms=[ts.Varying(column)]).tables()["terms"].index[1]

    with pytest.warns(UserWarning, match="takes 1 as a position, which is the column '0'"):
        assert labels(1, [1, 0]) == "varying (0)"
    assert (labels("1", [1, 0]), labels(20, [10, 20])) == ("varying (1)", "varying (20)")


def test_proposals_warn_if_they_are_given_back_with_another_column_or_variance():
    options = {"coords": COORDS[:40], "y": CURVED[:40], "X": X[:40].assign(day=DAYS[:40])}
    proposals = ts.propose(**options, terms=[Curve("depth")])
    for term, message in {
        Curve("day"): r"\['depth'\], but are used for",
        Curve("depth", variance=9): "keep their",
    }.items():
        with pytest.warns(UserWarning, match=message):
            ts.fit(**options, terms=[term], candidates=proposals)


def test_a_variance_in_the_class_body_is_its_default():
    class Half(Curve):
        variance = 0.5

    for term, expected in ((Half("depth"), 0.5), (Half("depth", variance=2), 2)):
        variances = MODEL.condition(COORDS, CURVED, X, terms=[term]).tables()["terms"].variance
        close(variances.iloc[1] / variances.iloc[0], expected)
