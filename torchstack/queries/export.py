"""A fit as ArviZ's groups of draws."""

from typing import Any

import torch
from torch import Tensor

from ..distributions.pointwise import component_log_likelihoods, draw_log_likelihoods
from ..inputs import as_count
from ..markup import unused_label
from ..models import Model, Sampled, Targets
from ..runtime.extras import needs_extra
from ..runtime.modes import full_precision
from ..solvers import Drawing
from .drawing import require_draws

_CHAINS = 4  # a stack's draws are independent, but ArviZ's diagnostics need several
_DRAWS = 1000


@torch.no_grad()
@full_precision()
def to_arviz(model: Model, num_draws: int | None, seed: int | None) -> Any:
    with needs_extra("arviz", "arviz", "to_arviz"):
        import arviz
        import xarray as xr

    schema, y = model.data.schema, model.data.y
    if isinstance(model, Sampled):
        if num_draws is not None or seed is not None:
            raise ValueError("a NUTS fit has its own draws; leave num_draws and seed out")
        posterior, likelihood = _of_nuts(model)
    else:
        count = as_count(_DRAWS if num_draws is None else num_draws, "num_draws")
        posterior, likelihood = _of_stack(model, count, 0 if seed is None else as_count(seed, "seed", 0))
    coefficients: list[str] = []
    for name in schema.coefficient_names:
        coefficients.append(unused_label(name, coefficients))
    labels = {"coefficient": coefficients, "site": range(len(y)), "outcome": list(schema.outcomes)}
    labels |= {name: range(size) for name, size in zip(("chain", "draw"), posterior["sill"].shape, strict=False)}

    def dataset(values: dict[str, Tensor], *leading: str) -> Any:
        variables = {}
        for name, x in values.items():
            dims = [*leading, *["coefficient"] * (values is posterior and name == "coefficients")]
            variables[name] = dims + ["outcome"] * (x.ndim > len(dims)), x.cpu().numpy()
        found = xr.Dataset(variables)
        return found.assign_coords({dim: labels[str(dim)] for dim in found.dims})

    groups = {"posterior": dataset(posterior, "chain", "draw"), "observed_data": dataset({"y": y}, "site")}
    if isinstance(model, Sampled) and model.diagnostics["diverging"] is not None:
        groups["sample_stats"] = dataset({"diverging": model.diagnostics["diverging"]}, "chain", "draw")
    if likelihood is not None:
        groups["log_likelihood"] = dataset({"y": likelihood}, "chain", "draw", "site")
    return arviz.InferenceData(**groups) if arviz.__version__.startswith("0.") else xr.DataTree.from_dict(groups)


def _of_nuts(fit: Sampled) -> tuple[dict[str, Tensor], Tensor | None]:
    likelihood = component_log_likelihoods(fit.held_out, fit.data.y)
    if len(likelihood) < len(fit.candidates):
        raise ValueError("some draws could not be factorised, and so have no likelihood; narrow the priors")
    sampled = {name: x for name, x in fit.draws.items() if name in fit.diagnostics["r_hat"]}
    return sampled, likelihood.unflatten(0, fit.draws["sill"].shape)


def _of_stack(model: Model, count: int, seed: int) -> tuple[dict[str, Tensor], Tensor | None]:
    readings, held_out, shape = model.data.readings, model.held_out, (_CHAINS, count)
    y = readings.y
    has_likelihood = not (model.family.discrete or readings.censored is not None or y.isnan().any())
    require_draws(model, _CHAINS * count, 2 * len(y) * has_likelihood)
    generator = torch.Generator(y.device).manual_seed(seed)
    nowhere = Targets(model.data.sites[:0], readings[:0].size)
    draws = model.draw(_CHAINS * count, nowhere, Drawing(generator))
    posterior = {name: getattr(draws, name).unflatten(0, shape) for name in ("coefficients", "sill", "nugget")}
    if not has_likelihood:
        return posterior, None
    return posterior, draw_log_likelihoods(held_out, y, _CHAINS * count, generator).unflatten(0, shape)
