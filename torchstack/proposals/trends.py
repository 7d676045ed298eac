"""Which trends to fit, and which field each gets."""

from dataclasses import replace

from ..terms.form import Form
from ..trends import Occasions, TrendTerm, owners_of_trends
from ..trends.flexible import Inputs
from .optimiser import Fitted, fit_form
from .relevance import fit_scales
from .sample import Sample
from .selection import fit_rough, select_forms
from .shrunk import centres

_FIELDS = 2  # for the best of several trends; each other gets one
_HOPELESS = 30  # a trend that is this far behind in log likelihood would cost time, and get no weight
_WORTH_COLUMNS = 10  # what a bend must gain on a subset, since its columns multiply the time and memory of large data
_MINOR_COMPONENTS = {"slopes: variance": 3, "slopes: tilt": -0.5}  # a start at which they count


def own_variances(sample: Sample) -> dict[str, float]:
    """The parameters that let each slope have its own variance."""
    return {name: x for block in sample.shrunk.blocks for name, x in centres(block.optional).items()}


def add_bends(sample: Sample, form: Form) -> list[dict[str, float]]:
    """Give a flexible trend's sample its curves and its surface, and return the parameters of each."""
    curves, surfaces = [], []
    for owner in owners_of_trends(sample.whole) if sample.working.schema.trend == "flexible" else ():
        if (inputs := Inputs.of(owner.working)) is None:
            continue
        if own := inputs.curves(owner.working.observations):
            curves.append(owner.adopt(own))
        if len(inputs.scales) > 1:
            scales = fit_scales(sample, form, inputs, owner)
            surfaces.append(owner.adopt(inputs.surface(owner.working.observations, scales)))
    for block in curves + surfaces:
        sample.shrunk.add(block)
    parameters = ({name: x for block in own for name, x in block.parameters.items()} for own in (curves, surfaces))
    return [centres(own) for own in parameters if own]


def fit_trends(sample: Sample, start: Form | None = None) -> list[Fitted]:
    """Each trend that is worth stacking, with a rough field, the best first; or none, if there is no choice.

    The trends are slopes with one variance, and slopes with their own. A flexible one then adds curves, and then a
    surface, each to the better of the two trends before it. All have the cycles that help.
    """
    if not own_variances(sample) and sample.working.schema.trend != "flexible" and not sample.cycles:
        return []
    fits = [_fit_slopes(sample, start)]
    cycles: dict[str, float] = {}
    for term in sample.cycles:  # from the start, since the terms in time have taken up any cycle that was missing
        added = _add_term(sample, term)
        trial = _fit(sample, sample.start(decay=1.5).but(**cycles, **added))
        if _penalised(trial) < _penalised(fits[0]):
            fits, cycles = [trial], cycles | added
    if own := own_variances(sample):
        fits.append(_fit(sample, fits[0].form.but(**own)))
    for bend in add_bends(sample, fits[0].form):
        simpler = min(fits[-2:], key=_penalised)
        bent = _fit(sample, simpler.form.but(**bend))
        if not sample.is_subset or _penalised(bent) < _penalised(simpler) - _WORTH_COLUMNS:
            fits.append(bent)
    fits.sort(key=_penalised)
    return [fit for fit in fits if _penalised(fit) < _penalised(fits[0]) + _HOPELESS] or fits[:1]


def select_trends(sample: Sample, start: Form | None = None) -> list[Fitted]:
    """Choose the field under the best trend, and refit the other trends with that. The best comes first."""
    if not (trends := fit_trends(sample, start)):
        return select_forms(sample, start)
    best, *others = trends
    fields = select_forms(sample, best.form)
    return [
        *fields[: _FIELDS if others else None],
        *(_fit(sample, _with_field(sample, fit.form, fields[0].form)) for fit in others),
    ]


def _add_term(sample: Sample, term: TrendTerm) -> dict[str, float]:
    """Give the sample its blocks, and return the first values of their parameters."""
    blocks = [
        owner.adopt(x) for owner in owners_of_trends(sample.whole) for x in term.blocks(owner.working.observations)
    ]
    for block in blocks:
        sample.shrunk.add(block)
    return {name: x for block in blocks for name, x in centres(block.parameters).items()}


def fit_occasions(sample: Sample, form: Form) -> dict[str, float]:
    """The variances of any levels of the times, with all else held.

    Fitted together, they would take the place of what times share with their neighbours, and so spoil forecasts.
    """
    if not sample.has_occasions:
        return {}
    added = _add_term(sample, Occasions())
    found = _fit(sample, replace(form, fixed=frozenset(form.values)).but(**added)).form
    return {name: found[name] for name in added}


def _fit_slopes(sample: Sample, start: Form | None) -> Fitted:
    """With one variance. If only minor components explain y, the usual start can end with no slopes at all."""
    usual = fit_rough(sample, start)[1]
    if not _MINOR_COMPONENTS.keys() <= usual.form.values.keys():
        return usual
    return min(usual, _fit(sample, sample.start(decay=1.5).but(**_MINOR_COMPONENTS)), key=lambda fit: fit.loss)


def _penalised(fit: Fitted) -> float:
    """Half of Akaike's criterion."""
    return fit.loss + fit.effective_parameters


def _fit(sample: Sample, form: Form) -> Fitted:
    return fit_form(sample.likelihood(form), form)


def _with_field(sample: Sample, trend: Form, field: Form) -> Form:
    """One form's trend, and another's kernel. A poorer trend leaves more to the nugget."""
    names = sample.shrunk.priors()
    values = {name: x for name, x in field.values.items() if name not in names}
    values |= {name: x for name, x in trend.values.items() if name in names}
    return replace(field, values=values).but(noise_ratio=max(trend["noise_ratio"], field["noise_ratio"]))
