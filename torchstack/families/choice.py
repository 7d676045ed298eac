"""The families by name, and the checks of an outcome that they all share."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..candidates import Candidates, fixed_sills
from ..inputs import (
    FEWEST_SITES,
    Observations,
    Request,
    Working,
    as_tensor,
    check_alignment,
    check_option,
    read_censored,
    read_data,
    read_each,
    refuse_coded_amounts,
    refuse_rows,
    refuse_several,
    snap_to_whole,
)
from .base import Family
from .categorical import Categorical
from .composition import Composition
from .counts import Binomial, Poisson
from .dispersed import Gamma, NegativeBinomial
from .gaussian import Gaussian
from .hurdle import Hurdle
from .logit import LogitNormal
from .ordinal import Ordinal
from .robust import Student
from .transformed import BoxCox, Lognormal

FAMILIES: dict[str, type[Family]] = {
    family.name: family
    for family in (
        Gaussian,
        Student,
        Lognormal,
        BoxCox,
        LogitNormal,
        Hurdle,
        Poisson,
        Binomial,
        NegativeBinomial,
        Gamma,
        Categorical,
        Ordinal,
        Composition,
    )
}
_FEWEST_MEASURED = 3
_OTHER_NAMES = dict.fromkeys(("tweedie", "delta", "delta_gamma", "delta_lognormal"), "hurdle") | {
    "nbinom2": "negbin",
    "bernoulli": "binomial",
    "beta": "logit",
    "multinomial": "categorical",
    "dirichlet": "composition",
}


def find_family(name: str) -> type[Family]:
    if isinstance(name, str) and (ours := _OTHER_NAMES.get(name.lower())):
        raise ValueError(f"there is no family {name!r}; use family={ours!r}")
    check_option(name, "family", FAMILIES)
    return FAMILIES[name]


def conjugate_families() -> list[str]:
    """Those that transform each value alone, and so need no iteration."""
    return [name for name, family in FAMILIES.items() if not family.iterated and family is not Composition]


def gaussian_or_count_families() -> list[str]:
    """Those, and the families of counts. NUTS and the head take them."""
    return [*conjugate_families(), *(name for name, family in FAMILIES.items() if family.counts)]


def check_takes(taker: str, families: list[str], name: str, way_out: str) -> None:
    if name not in families:
        raise ValueError(f"{taker} takes the families {', '.join(families)}, but not {name!r}; {way_out}")


def check_sills(family: type[Family], candidates: Candidates) -> None:
    if family.needs_sill and fixed_sills(candidates) is None:
        raise ValueError(
            f"family={family.name!r} needs candidates with a fixed sill; pass sill= to grid or to ConjugateGP"
        )


def read_outcome(
    given: Request, groups: Sequence[Any] = (), fewest_sites: int = FEWEST_SITES
) -> tuple[Family, Observations]:
    """`read_data` for a family, whose settings it also chooses."""
    kind = find_family(given.family)
    check_alignment(
        coords=given.coords, y=given.y, X=given.X, trials=given.trials, exposure=given.exposure, censored=given.censored
    )
    data = read_data(given, groups, fewest_sites, kind.find_classes(given))
    if kind.iterated or given.censored is not None:
        refuse_several(data.y, name_model(kind.name, given.censored))
    size = read_size(kind, data.sites.coords, trials=given.trials, exposure=given.exposure)
    if kind.counts:
        data = replace(data, y=snap_to_whole(data.y))
    data = replace(data, size=size, censored=_read_censored(given, kind, data))
    kind.check(data.readings)
    if (kind.iterated or data.censored is not None) and data.y.dtype != torch.float64:
        cause = name_model(kind.name, data.censored)
        raise ValueError(f"{cause} is fitted by iteration, which needs float64; fit, then call stack.to({given.dtype})")
    return family_for(kind, data, read_options(kind, given.bounds), given.gaps), data


def family_for(kind: type[Family], data: Observations, options: dict[str, Any], gaps: bool) -> Family:
    """With `gaps`, each outcome has settings of its own."""
    first, *others = (kind.for_data(own, **options) for own in (data.apart() if gaps else [data]))
    return first.side_by_side(*others) if gaps else first


def outcomes_apart(family: Family, data: Observations) -> list[tuple[Family, Working]]:
    """For co-kriging, each outcome's own family, and its measured values on that one's scale."""
    each = [(family.for_data(own, **family.options), own) for own in data.apart()]
    return [(its_family, Working.of(own, its_family.to_model(own))) for its_family, own in each]


def read_options(family: type[Family], bounds: Any) -> dict[str, Any]:
    """The keywords of `Family.for_data`."""
    if bounds is None:
        return {}
    if not family.takes_bounds:
        takers = " or ".join(repr(other.name) for other in FAMILIES.values() if other.takes_bounds)
        raise ValueError(f"bounds applies to family={takers} only, but the family is {family.name!r}")
    try:
        lower, upper = as_tensor(bounds, "bounds").tolist()
        is_valid = -math.inf < lower < upper < math.inf
    except (TypeError, ValueError):
        is_valid = False
    if not is_valid:
        raise ValueError(f"bounds must be two finite numbers, the lower first, such as (0, 100); got {bounds!r:.60}")
    return {"bounds": (lower, upper)}


def read_size(family: type[Family], points: Tensor, **sizes: Any) -> Tensor | None:
    """The ``[n]`` trials or exposure, whichever the family takes. By default each is 1."""
    for name, value in sizes.items():
        if value is not None and name != family.size_name:
            takers = " or ".join(repr(other.name) for other in FAMILIES.values() if other.size_name == name)
            raise ValueError(f"{name} applies to family={takers} only, but the family is {family.name!r}")
    if family.size_name is None:
        return None
    name, value = family.size_name, sizes[family.size_name]
    size = read_each(1 if value is None else value, name, points)
    refuse_rows(size <= 0, f"{name} must be greater than 0", "drop those rows, unless it is swapped with y")
    refuse_coded_amounts(size, name)
    if name == "trials":
        size = snap_to_whole(size)
        refuse_rows(size != size.round(), "trials must be whole numbers", "pass the numbers tested")
    return size.to(points)


def name_model(family: str, censored: object) -> str:
    """The argument that a refusal blames."""
    return f"family={family!r}" if censored is None else "censored="


def _read_censored(given: Request, family: type[Family], data: Observations) -> Tensor | None:
    if given.censored is None:
        return None
    check_takes("censored=", conjugate_families(), family.name, "leave it out")
    censored = read_censored(given.censored, data.sites.coords)
    if censored is not None and (measured := int((censored == 0).sum())) < _FEWEST_MEASURED:
        raise ValueError(f"censored leaves {measured} measured values, but a fit needs at least {_FEWEST_MEASURED}")
    return censored
