"""Fit forms to pseudo-data. Those depend on the kernel, so the two are improved in turn."""

from ..families import Family, Iteration
from ..recipe import rough_solver
from ..runtime.tensors import snapshot
from ..terms.form import Form
from .optimiser import Fitted, evaluate, fit_form, optimise
from .sample import Sample
from .trends import select_trends

MOST_ROUNDS = 10
_SWEEPS = 2  # in each round
_TOLERANCE = 0.2  # a round that gains less log likelihood is the last


def alternate(sample: Sample, iteration: Iteration, form: Form) -> Fitted:
    """Improve the sample's pseudo-data and the form in turn.

    At the fixed point of expectation propagation, the pseudo-data's likelihood has the gradient of the readings' own
    (Rasmussen and Williams, 2006, section 5.5.2).
    """
    for _ in range(MOST_ROUNDS):
        (model,) = snapshot(sample.candidates([form]), sample.working.values.device)
        iteration.converge(model, _SWEEPS)
        sample.use(iteration.working, iteration.family)
        likelihood = sample.likelihood(form)
        start = evaluate(likelihood, form)
        best = optimise(likelihood, start)
        if not start.loss - best.loss - _empty_gain(sample, start) >= _TOLERANCE:
            return best
        form = best.form
    return best._replace(converged=False)


def _empty_gain(sample: Sample, start: Fitted) -> float:
    """No class depends on the signals' scale, so what their pseudo-data gains from the sill alone is its own error."""
    if sample.working.schema.classes is None or "sill" in start.form.fixed:
        return 0
    j = list(start.form.values).index("sill")
    return start.gradient[j] ** 2 / start.curvature[j, j] / 2


def select_in_turn(sample: Sample, family: Family) -> tuple[list[Fitted], Family]:
    """As `select_trends`, for pseudo-data. All the forms end on those of the likeliest, as do the family's settings."""
    iteration = Iteration(family, sample.working, None, rough_solver(sample.working.observations))
    rough = alternate(sample, iteration, sample.start())
    first, *others = select_trends(sample, rough.form)
    best = alternate(sample, iteration, first.form)
    return [best, *(fit_form(sample.likelihood(fit.form), fit.form) for fit in others)], iteration.family
