import arviz as az
import numpy as np
import pandas as pd
import pytest
import reference as ref
from reference import close

import torchstack as ts

COORDS, Y, X = ref.field(50)
FRAME = pd.DataFrame({"slope": X[:, 0], "soil": np.where(COORDS[:, 0] < 0.5, "clay", "sand")})


def pointwise_loo(data):
    found = az.loo(data, pointwise=True)
    return found.elpd_i if hasattr(found, "elpd_i") else found.loo_i  # its names from ArviZ 1, and before


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Estimated shape")  # a hundred draws are few
@pytest.mark.parametrize("family", ["gaussian", "lognormal"])
def test_arviz_finds_a_nuts_fits_names_diagnostics_and_leave_one_out_score(family, tmp_path):
    y = Y if family == "gaussian" else np.exp(Y / 3)
    options = {"family": family, "prior": ts.Prior(0, 4)}
    with pytest.warns(UserWarning, match="effective sample size|R-hat|divergences"):  # the chains are short
        fit = ts.mcmc.fit(COORDS, y, FRAME, nu=1.5, num_samples=50, warmup_steps=40, **options)
    fit.save(tmp_path / "fit")
    data = ts.load(tmp_path / "fit").to_arviz()
    assert set(data.posterior) == {"decay", "noise_ratio", "sill", "nugget", "coefficients"}
    close(data.posterior.coefficients.sel(coefficient="soil[sand]"), fit.draws["coefficients"][..., 2], 0)
    assert "coefficients[slope]" in az.summary(data).index
    assert data.sample_stats.diverging.shape == (2, 50)
    assert data.sample_stats.diverging.sum() == fit.diagnostics["divergences"]

    model = fit.candidates[73]  # the second chain's draw 23
    prior = ts.Prior(0, 4, ref.stored(fit, "regression/shape"), ref.stored(fit, "regression/rate")[73])
    literal = model.condition(COORDS, y, FRAME, family=family, prior=prior).held_out.log_prob(y)
    close(data.log_likelihood.y[1, 23], literal)
    close(pointwise_loo(data), fit.held_out.log_prob(y), 0.03)
    with pytest.raises(ValueError, match="its own draws"):
        fit.to_arviz(10)


@pytest.mark.parametrize(
    "options",
    [{"y": Y}, {"y": np.c_[Y, Y[::-1]], "folds": 5}, *(ref.outcomes(Y)[name] for name in ("boxcox", "lognormal"))],
)
def test_loo_recovers_a_stacks_exact_held_out_density(options):
    stack = ts.fit(COORDS, X=FRAME, **options)
    data = stack.to_arviz()
    close(pointwise_loo(data), stack.held_out.log_prob(options["y"]), 0.03)
    error = (data.posterior.coefficients.mean(["chain", "draw"]) - ref.array(stack.coefficients.mean)).values
    assert (np.abs(error) < 4 * ref.array(stack.coefficients.stddev) / 4000**0.5).all()
    assert data.posterior.equals(stack.to_arviz(seed=0).posterior)


@pytest.mark.parametrize("name", ["poisson", "hurdle", "censored"])
def test_other_families_have_a_posterior_but_no_likelihood(name):
    data = ts.fit(COORDS, X=X, **ref.outcomes(Y)[name]).to_arviz(5)
    assert set(data) == {"posterior", "observed_data"} and data.posterior.coefficients.shape == (4, 5, 2)
