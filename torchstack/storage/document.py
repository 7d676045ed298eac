"""A model as a document, in both directions. Every key is spelt out here, so no change to a class changes a file."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from scipy.sparse import csr_array

from ..candidates import Candidates, ConjugateGP, list_candidates
from ..conjugate import Components, LocalSill, Prior, Problem, Regression, Variants
from ..distributions import CERTAIN
from ..families import FAMILIES, Family
from ..families.base import Ceiling
from ..families.gaussian import Gaussian
from ..families.hurdle import Presence
from ..families.logit import WidenedLogit
from ..findings import Finding
from ..inputs import (
    Classes,
    Clock,
    KernelCovariate,
    LongForm,
    LongRows,
    Observations,
    Schema,
    Sites,
    Support,
    Table,
    Working,
)
from ..models import Cokriging, Member, Mixed, Model, Product, Sampled, Stacked, member_of
from ..recipe import Recipe
from ..runtime.modes import full_precision
from ..runtime.sparse import SparseRows
from ..runtime.tensors import snapshot
from ..solvers import SolverChoice
from ..terms.base import Summand
from ..trends import FittedTrend, Shrinkage
from .archive import VERSION, Carried, Document, pack, unpack
from .candidates import needs_given, read_candidates, write_candidates
from .records import decode, encode, is_ours, pick

_SITES = "coords", "X", "relative_noise", "groups"
_SUPPORT = "sizes", "nodes", "node", "steps", "X", "weights"
_OBSERVATIONS = "y", "size", "censored", "rows"
_WORKING = "values", "relative_noise", "known_noise", "guess"
_SCHEMA = "outcome", "outcomes", "intercept", "trend", "lonlat", "crs", "unit"
_RECIPE = "gaps", "proposes", "has_proposals", "method", "folds", "local_sill", "seed", "finds_time_terms"
_SUMMAND = "name", "variance", "factors", "prefix", "variance_given"
_TERMS = "terms", "search_terms"
_PRIOR = "beta_mean", "beta_cov", "shape", "rate"
_REGRESSION = (
    *("origin", "basis", "columns", "own_outcomes", "prior_gram", "prior_logdet"),
    *("shape", "rate", "trend_degrees", "fixed", "absolute"),
)
_COMPRESSED_ROWS = "data", "indices", "indptr"
_SHRINKAGE = "log_variances", "fitted_parameters"
_STACK = "method", "shares", "gap", "log_marginal_likelihood"
_MEMBER = "weights", "gap", "gram", "log_marginal_likelihood"
_VARIANTS = "candidate", "neighbors", "strength"
_LOCAL_SILL = "weights", "coords", "axes", "squares", "narrowing"
_DIAGNOSTICS = "r_hat", "effective_sample_size", "divergences", "diverging"
_CEILING = "largest", "typical"
_LONG_FORM = "origin", "unit", "centre"
_LINK = "high", "power", "low", "centre", "lower", "upper", "below", "above"  # each kind has some


@torch.no_grad()
@full_precision()
def to_bytes(model: Model, carried: list[Any] | None = None) -> bytes:
    """For a pickle, objects of the user's own classes go into `carried`. A file has what can be said of them."""
    return pack(write_model(model), carried)


@full_precision()
def from_bytes(
    content: bytes,
    source: object,
    device: torch.device,
    candidates: Iterable[ConjugateGP] | None = None,
    carried: list[Any] | None = None,
) -> Model:
    """Read any version. The `source` is what errors call it."""
    document, tensors, version = unpack(content, source, carried or [])
    if version < VERSION:
        from ..legacy.files import upgrade

        document = upgrade(document, tensors, version)
    return snapshot(read_model(document, None if candidates is None else list_candidates(candidates)), device)


def write_model(model: Model) -> Document:
    if isinstance(model, Mixed):
        parts = [{"label": label} | write_model(part) for label, part in model.models.items()]
        return {"kind": "mixed", "recipe": _write_recipe(model.recipe), "parts": parts} | pick(model, "shares", "gap")
    document = {"family": _write_family(model.family), "recipe": _write_recipe(model.recipe)} | _write_data(model.data)
    if not isinstance(model, Stacked):
        return {"kind": "product"} | document | {label: write_model(x) for label, x in model.sections().items()}
    members = [{"label": label} | _write_member(member) for label, member in model.members.items()]
    nuts = {"draws": model.draws} | _fields(model.diagnostics, _DIAGNOSTICS) if isinstance(model, Sampled) else None
    return {"kind": "stack"} | document | pick(model, *_STACK) | {"members": members, "nuts": nuts}


def read_model(document: Document, given: Candidates | None = None) -> Model:
    """On the host. The `given` candidates are filled in place."""
    if document["kind"] == "stack":
        return _read_stack(document, given, is_first=True)
    if document["kind"] == "mixed":
        parts = {part["label"]: read_model(part, None if k else given) for k, part in enumerate(document["parts"])}
        return Mixed.of(_read_recipe(document["recipe"]), parts, document["shares"], document["gap"])
    presence, amount = (_read_stack(document[x], given, is_first=x == "presence") for x in ("presence", "amount"))
    return Product.of(_read_recipe(document["recipe"]), _read_data(document), presence, amount)


def _read_stack(document: Document, given: Candidates | None, is_first: bool) -> Stacked:
    data, recipe, nuts = _read_data(document), _read_recipe(document["recipe"]), document["nuts"]
    members: dict[str, Member] = {}
    for saved in document["members"]:
        # The first member fills the caller's candidates. A later one may have others, and takes them only if it must.
        takes_given = (is_first and not members) or needs_given(saved["candidates"])
        members[saved["label"]] = _read_member(saved, data, recipe, given if takes_given else None)
    fields: Document = _fields(document, _STACK) | {"recipe": recipe, "family": _read_family(document["family"], data)}
    if nuts is None:
        return Stacked.of(members, **fields)
    return Sampled.of(members, **fields, draws=nuts["draws"], diagnostics=_fields(nuts, _DIAGNOSTICS))


def _fields(document: Document, names: Iterable[str]) -> Document:
    return {name: document[name] for name in names}


def _write_family(family: Family) -> Document | Carried:
    def describe(family: Family) -> Document:
        link = getattr(family, "link", None)
        fields = None if link is None else pick(link, *(name for name in _LINK if hasattr(link, name)))
        return pick(family, "name", "settings") | {
            "link": fields,
            "ceiling": family.ceiling and pick(family.ceiling, *_CEILING),
        }

    if is_ours(family):
        return describe(family)
    return Carried(snapshot(family, torch.device("cpu")), partial(describe, family))


def _read_family(saved: Any, data: Observations) -> Family:
    if isinstance(saved, Family):  # a pickle carried it
        return saved
    kinds = FAMILIES | {kind.name: kind for kind in (Presence, WidenedLogit)}
    if saved["name"] not in kinds:
        raise ValueError(f"the file has the family {saved['name']!r}; upgrade torchstack, or add yours to FAMILIES")
    family = kinds[saved["name"]].of(data.readings, **saved["settings"])
    family = replace(family, ceiling=saved["ceiling"] and Ceiling(**saved["ceiling"]))
    return family if saved["link"] is None else family.with_link(saved["link"])


def _write_recipe(recipe: Recipe | None) -> Document | None:
    if recipe is None:
        return None
    return pick(recipe, *_RECIPE) | {
        "families": recipe.families,
        "unseen": recipe.unseen,
        **{
            key: [{name: encode(getattr(x, name)) for name in _SUMMAND} for x in getattr(recipe, key)] for key in _TERMS
        },
        "trend_terms": encode(recipe.trend_terms),
        "prior": pick(recipe.prior, *_PRIOR),
        "solver": encode(recipe.solver.solver),
        "exact_sites": recipe.solver.exact_sites,
    }


def _read_recipe(saved: Document | None) -> Recipe | None:
    if saved is None:
        return None

    def read_terms(key: str) -> tuple[Summand, ...]:
        return tuple(Summand(**{name: decode(term[name]) for name in _SUMMAND}) for term in saved[key])

    return Recipe(
        **_fields(saved, _RECIPE),
        families=tuple(saved["families"]),
        unseen=tuple(saved.get("unseen", ())),
        terms=read_terms("terms"),
        search_terms=read_terms("search_terms"),
        trend_terms=decode(saved["trend_terms"]),
        prior=Prior(**saved["prior"]),
        solver=SolverChoice(decode(saved["solver"]), saved["exact_sites"]),
    )


def _write_data(data: Observations) -> Document:
    return {
        "schema": _write_schema(data.schema),
        "observations": pick(data.sites, *_SITES) | pick(data, *_OBSERVATIONS),
        "support": data.sites.support and pick(data.sites.support, *_SUPPORT),
    }


def _read_data(document: Document) -> Observations:
    saved, schema = document["observations"], _read_schema(document["schema"])
    if saved["censored"] is not None and saved["censored"].dtype == torch.bool:  # until version 4, all lay below
        saved = saved | {"censored": -saved["censored"].to(torch.int8)}
    support = document.get("support") and Support(**document["support"], shares=document["support"]["weights"])
    return Observations(
        Sites(**_fields(saved, _SITES), support=support), schema=schema, **_fields(saved, _OBSERVATIONS)
    )


def _write_schema(schema: Schema) -> Document:
    def write_table(table: Table) -> Document:
        """Users' text is never a key."""
        columns = [{"name": x, "levels": table.levels.get(x), "groups": table.groups.get(x)} for x in table.names]
        return {"named": table.named, "columns": columns}

    return pick(schema, *_SCHEMA, "node_area", "depth_step") | {
        "coords": write_table(schema.coords),
        "covariates": write_table(schema.covariates),
        "classes": schema.classes and pick(schema.classes, "labels", "ordered"),
        "clock": None if schema.clock is None else pick(schema.clock, "kind", "origin"),
        "kernel_covariates": [pick(x, "position", "mean", "spread", "varies") for x in schema.kernel_covariates],
    }


def _read_schema(saved: Document) -> Schema:
    def read_table(table: Document) -> Table:
        columns = table["columns"]
        levels, groups = ({x["name"]: x[key] for x in columns if x[key] is not None} for key in ("levels", "groups"))
        return Table([x["name"] for x in columns], table["named"], levels, groups)

    return Schema(
        **{name: decode(saved[name]) for name in _SCHEMA},
        classes=(classes := saved.get("classes")) and Classes(tuple(classes["labels"]), classes["ordered"]),
        node_area=saved.get("node_area"),
        depth_step=saved.get("depth_step"),
        coords=read_table(saved["coords"]),
        covariates=read_table(saved["covariates"]),
        clock=None if saved["clock"] is None else Clock(**saved["clock"]),
        kernel_covariates=tuple(KernelCovariate(**x) for x in saved["kernel_covariates"]),
    )


def _write_member(member: Member) -> Document:
    """Of each n × n factor only the small matrix M'K⁻¹M is kept."""
    problem, local, shrinkage = member.problem, member.local, member.problem.regression.shrinkage
    return pick(member, *_MEMBER) | {
        "family": _write_family(member.family),
        "long_form": _write_long_rows(member.long) if isinstance(member, Cokriging) else None,
        "working": None if problem.working.direct else pick(problem.working, *_WORKING),
        "linearised": _write_linearised(problem.working),
        "solver": encode(problem.solver),
        "folds": problem.folds,
        "regression": _write_regression(problem.regression),
        "shrinkage": shrinkage and {"bases": encode(shrinkage.bases)} | pick(shrinkage, *_SHRINKAGE),
        "candidates": write_candidates(member.candidates, problem.working.sites.coords),
        "held_out": member.held_out.parameters_on_model_scale(),
        "local_sill": local and pick(local.variants, *_VARIANTS) | pick(local, *_LOCAL_SILL),
        "findings": [pick(finding, "kind", "facts") for finding in member.findings],
    }


def _write_linearised(working: Working) -> Document | None:
    support = working.sites.support
    return None if support is None or working.offset is None else {"shares": support.shares, "offset": working.offset}


def _write_regression(regression: Regression) -> Document:
    document, columns = pick(regression, *_REGRESSION), regression.columns
    if isinstance(columns, SparseRows):
        matrix = columns.matrix()
        document["columns"] = {name: torch.from_numpy(getattr(matrix, name)) for name in _COMPRESSED_ROWS}
    return document


def _read_regression(saved: Document) -> Regression:
    if isinstance(columns := saved["columns"], dict):
        parts, prior = tuple(columns[name].numpy() for name in _COMPRESSED_ROWS), saved["prior_gram"]
        saved = saved | {"columns": SparseRows.of(csr_array(parts, shape=(len(parts[2]) - 1, len(prior))), prior)}
    return Regression(**saved)


def _write_long_rows(rows: LongRows) -> Document:
    return pick(rows.form, *_LONG_FORM) | pick(rows.sites, *_SITES) | pick(rows, "y")


def _read_long_rows(saved: Document, schema: Schema) -> LongRows:
    return LongForm(schema, **_fields(saved, _LONG_FORM)).holding(Sites(**_fields(saved, _SITES)), saved["y"])


def _read_member(saved: Document, data: Observations, recipe: Recipe | None, given: Candidates | None) -> Member:
    family = _read_family(saved["family"], data)
    long, shrinkage, local = saved["long_form"], saved["shrinkage"], saved["local_sill"]
    rows = data if long is None else _read_long_rows(long, data.schema)
    working = Working(rows, **saved["working"]) if saved["working"] else Working.directly(rows)
    if linearised := saved.get("linearised"):
        working = replace(working, linearised=rows.sites.with_shares(linearised["shares"]), offset=linearised["offset"])
    shrinkage = shrinkage and Shrinkage(decode(shrinkage["bases"]), **_fields(shrinkage, _SHRINKAGE))
    regression = replace(_read_regression(saved["regression"]), shrinkage=shrinkage)
    models = read_candidates(saved["candidates"], given, rows.sites.coords)
    trends = FittedTrend.each(shrinkage, rows.schema, recipe.trend_terms) if shrinkage and recipe else None
    for g, model in enumerate(models):
        model.trend = None if trends is None else trends[g]
    # On the model's scale, with all its noise. A count's components are normal.
    weights, df, loc, scale = (saved["held_out"][name] for name in ("weights", "df", "loc", "scale"))
    noisy = Components(weights.new_tensor(CERTAIN) if df is None else df, loc, scale, weights.new_zeros(()))
    of_rows = family.for_candidates(saved["weights"] > 0) if long is None else Gaussian()
    fields: dict[str, Any] = _fields(saved, _MEMBER) | {
        "family": family,
        "problem": Problem(working, regression, decode(saved["solver"]), saved["folds"]),
        "candidates": models,
        "held_out": of_rows.stored_outcome(noisy, weights, rows.readings),
        "local": local and LocalSill(Variants(**_fields(local, _VARIANTS)), **_fields(local, _LOCAL_SILL)),
        "findings": tuple(Finding(finding["kind"], **finding["facts"]) for finding in saved["findings"]),
    }
    return member_of(**fields) if long is None else Cokriging(**fields, whole=data)
