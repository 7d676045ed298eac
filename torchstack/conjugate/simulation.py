"""Joint posterior draws, by composition: the candidate, and then Σ, β, z and y, each given those before it."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..distributions import shared_gamma
from ..inputs import Sites
from ..runtime.batching import require_memory
from ..runtime.tensors import safe_sqrt
from ..solvers import Kriger, covariance_root
from . import posterior
from .draws import Draws
from .prediction import Predictor, krige_columns

DrawOutcome = Callable[[Tensor, Tensor, torch.Generator], Tensor]  # from the signal and the noise variance


def simulate(
    predictor: Predictor,
    count: int,
    sites: Sites,
    draw_outcome: DrawOutcome,
    generator: torch.Generator,
    areas: list[int] | None = None,
) -> Draws:
    """Make `count` joint draws at some sites. Given β and σ², z is j'K⁻¹(y − Xβ) plus σ times a kriging error.

    With the sizes of `areas`, kriging errors are joint only within each, and `draw_outcome` adds no noise.
    """
    regression, m, q = predictor.problem.regression, len(sites), predictor.rate.shape[1]
    work = f"{count:,} draws at {m:,} sites"
    needed = 48 * count * q * (m + q + regression.width) + 32 * m * regression.width
    require_memory(needed, predictor.weights.device, work, "draw fewer at a time")

    component = torch.multinomial(predictor.component_weights, count, replacement=True, generator=generator)
    chosen = component if predictor.local is None else predictor.owner[component]
    root = posterior.draw_covariance(
        predictor.posterior.shape[chosen], torch.linalg.cholesky(predictor.rate_matrices())[chosen], generator
    )
    sill = root.square().sum(-1)
    u = posterior.draw_coefficients(predictor.posterior, root, generator, chosen)
    mixing = (root * sill.rsqrt()[..., None]).mT  # turns independent errors into those of the outcomes
    local_sill = _draw_local_sills(predictor, component, sill, sites, generator)

    trend = regression.design(sites)[0]
    coefficients = regression.coefficients(u)
    signal = sites.X @ regression.origins + trend @ u
    latent = predictor.weights.new_empty(count, m, q)
    for members, kriger in predictor.krigers():
        kriged = None
        for member, g in enumerate(range(members.start, members.stop)):
            rows = (chosen == g).nonzero()[:, 0]
            if len(rows) == 0:
                continue
            errors = _draw_errors(kriger, member, sites.coords, len(rows) * q, generator, areas)
            errors = errors.unflatten(0, (len(rows), q)).mT @ mixing[rows]
            kriged = krige_columns(kriger, sites.coords) if kriged is None else kriged
            design, outcomes = regression.split(kriged[member])
            mean = outcomes - design @ u[rows]
            if predictor.local is not None:  # the local sill scales all the signal's error, that from β included
                from_trend = (trend - design) @ (u[rows] - predictor.posterior.mean[g])
                mean = mean + ((local_sill[rows] / sill[rows, None]).sqrt() - 1) * from_trend
            latent[rows] = mean + local_sill[rows].sqrt() * errors
            if predictor.shrinkage is not None:
                unseen = predictor.shrinkage.draw_unseen(g, sites, len(rows) * q, generator)
                in_signal, in_slopes = (x.unflatten(1, (len(rows), q)).transpose(0, 1) @ mixing[rows] for x in unseen)
                signal = signal.index_add(0, rows, local_sill[rows].sqrt() * in_signal)
                coefficients = coefficients.index_add(0, rows, sill[rows, None].sqrt() * in_slopes)

    signal = signal + latent
    noise_ratio = predictor.noise_ratio[chosen, None]
    centre, nugget = signal, local_sill * (noise_ratio * sites.relative_noise)[..., None]
    if q > 1 and areas is None:  # the outcomes' noise is correlated, and a family would draw it for each alone
        noise = torch.empty_like(signal).normal_(generator=generator) @ mixing
        centre, nugget = signal + safe_sqrt(nugget) * noise, torch.zeros_like(nugget)
    draws = Draws(
        candidate=chosen.new_tensor(predictor.order)[chosen],
        coefficients=coefficients.squeeze(-1),
        sill=sill.squeeze(-1),
        nugget=(sill * noise_ratio).squeeze(-1),
        latent=latent.squeeze(-1),
        outcome=draw_outcome(centre.squeeze(-1), nugget.squeeze(-1), generator),
    )
    return draws._replace(signal=signal.squeeze(-1))


def _draw_local_sills(
    predictor: Predictor, component: Tensor, sill: Tensor, sites: Sites, generator: torch.Generator
) -> Tensor:
    """σ² for each draw, site and outcome. Within a draw, all the local sills take the same quantile."""
    if predictor.local is None or len(sites) == 0:
        return sill[:, None]
    sills = predictor.local.narrowed(sill)[:, None].repeat(1, len(sites), 1)
    shape, rate = predictor.local_sills(sites.coords)
    for c in predictor.local.variants.neighbors.nonzero()[:, 0].tolist():
        rows = (component == c).nonzero()[:, 0]
        draws = shared_gamma(shape[..., c].flatten(), len(rows), generator)
        sills[rows] = rate[..., c] / draws.unflatten(1, shape.shape[:2])
    return sills


def _draw_errors(
    kriger: Kriger, member: int, coords: Tensor, count: int, generator: torch.Generator, areas: list[int] | None
) -> Tensor:
    """``[count, m]`` kriging errors at σ² = 1."""
    if areas is None:
        return kriger.draw_errors(member, coords, count, generator)
    roots = map(covariance_root, kriger.covariances(member, coords, areas))
    return torch.cat([root @ root.new_empty(len(root), count).normal_(generator=generator) for root in roots]).mT
