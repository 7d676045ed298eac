"""Old kernels as today's. Release 2 had two structured kernels, `SpaceTime` and `Varying`, which are sums of terms."""

from collections.abc import Sequence
from typing import Any

from gpytorch.kernels import Kernel
from torch import Tensor

from ..inputs import Columns, Place
from ..storage.candidates import build_kernel
from ..storage.records import encode
from ..terms.factor import Factor
from ..terms.factors import Loading, SameStation
from ..terms.kernel import TermSum

Document = dict[str, Any]

_SPACE_TIME = {
    "space.": "terms.0.kernels.0.",
    "time.": "terms.0.kernels.1.",
    "region.": "terms.1.kernels.0.",
    "lasting.": "terms.2.kernels.0.",
}


def upgrade_value(value: Any) -> Any:
    """A column, a parameter's prior, a factor, or a plain value."""
    if isinstance(value, list):
        return [upgrade_value(x) for x in value]
    if not isinstance(value, dict):
        return value
    if "place" in value:
        return {"type": "Place", "name": value["place"]}
    if "parameter" in value:
        return {"type": "Parameter"} | value["parameter"]
    attributes = {name: upgrade_value(x) for name, x in value["fields"].items()}
    return {"type": "Factor", "name": value["factor"], "attributes": attributes}


def upgrade_form(form: Document, state: dict[str, Tensor], prefix: str = "") -> Document:
    """The state keeps its names. `rename_old_state` changes them once the kernel to be filled is known."""

    def inner(own: Document, name: str) -> Document:
        return upgrade_form(own, state, f"{prefix}{name}.")

    kind = form["type"]
    if kind == "Matern":
        dims, anisotropy = state.get(f"{prefix}active_dims"), state.get(f"{prefix}anisotropy")
        return form | {
            "anisotropy": None if anisotropy is None else len(anisotropy),
            "active_dims": None if dims is None else dims.tolist(),
        }
    if kind == "TwoScale":
        return form | {"short": inner(form["short"], "short")}
    if kind == "Formula":
        return form | {"factor": upgrade_value(form["factor"])}
    if kind == "SpaceTime":
        return _space_time(*(inner(form[name], name) for name in ("space", "time", "region", "lasting")))
    if kind == "Varying":
        return _varying(inner(form["base"], "base"), [inner(x, f"slopes.{j}") for j, x in enumerate(form["slopes"])])
    if kind == "TermSum":
        terms = [
            term
            | {"columns": upgrade_value(term["columns"])}
            | {"kernels": [inner(x, f"terms.{k}.kernels.{j}") for j, x in enumerate(term["kernels"])]}
            for k, term in enumerate(form["terms"])
        ]
        return _sum(terms, upgrade_value(form["neighbor_columns"]), **form["columns"])
    return form


def _sum(terms: list[Document], neighbor_columns: list[Any], **columns: Any) -> Document:
    fields = {"columns": vars(Columns(**columns)), "covariate_names": [], "neighbor_columns": neighbor_columns}
    return {"type": "TermSum", "terms": terms} | fields


def _term(name: str, *factors: tuple[Any, Any], given: int | None = None) -> Document:
    columns, kernels = zip(*factors, strict=True)
    return {"name": name, "given": given, "columns": encode(columns), "kernels": list(kernels)}


def _formula(factor: Factor) -> Document:
    return {"type": "Formula", "factor": encode(factor)}


def _space_time(space: Any, time: Any, region: Any, lasting: Any) -> Document:
    terms = [
        _term("field", (Place.SPACE, space), (Place.TIME, time)),
        _term("regional", (Place.TIME, region)),
        _term("persistent", (Place.SPACE, lasting)),
        _term("station", (Place.SPACE, _formula(SameStation()))),
    ]
    return _sum(terms, encode([Place.TIME]), has_time=True)


def _varying(base: Any, slopes: Sequence[Any]) -> Document:
    """Any of its kernels may have been a given candidate's."""
    loading = _formula(Loading(None))
    terms = [_term("varying", (j, loading), (Place.PLACES, x), given=1) for j, x in enumerate(slopes)]
    field = _term("field", (Place.PLACES, base), (Place.SWITCH, loading), given=0)
    return _sum([field, *terms], [], covariates=len(slopes))


class _Shell(Kernel):
    """A class that pickles name. Unpickling turns it into a `TermSum`."""

    def become(self, form: Document) -> None:
        kernel, own = build_kernel(form), {name: x for name, x in self.state_dict().items() if "." not in name}
        kernel.load_state_dict(own, strict=False, assign=True)  # its kernels are whole already
        trained = any(parameter.requires_grad for parameter in self.parameters(recurse=False))
        for term in kernel.terms[1:]:
            term.raw_variance.requires_grad_(trained)
        self.__class__, self.__dict__ = TermSum, vars(kernel)


class SpaceTime(_Shell):
    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self.become(_space_time(self.space, self.time, self.region, self.lasting))


class VaryingKernel(_Shell):
    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self.become(_varying(self.base, self.slopes))


def rename_old_state(state: dict[str, Tensor], prefix: str, wanted: dict[str, Tensor]) -> None:
    """If a state holds such a kernel under `prefix`, change it in place to suit a `TermSum` with the state `wanted`."""
    if prefix + "raw_shares" in state:
        variances, scales, names = state.pop(prefix + "raw_shares"), state.pop(prefix + "pace")[None], _SPACE_TIME
    elif prefix + "raw_variances" in state:
        variances = state.pop(prefix + "raw_variances")
        scales = variances.detach()[:0]
        names = {f"slopes.{j}.": f"terms.{j + 1}.kernels.1." for j in range(len(variances))}
        names["base."] = "terms.0.kernels.0."
    else:
        return
    state[prefix + "neighbor_scales"] = scales
    for j, log_variance in enumerate(variances, 1):
        if f"terms.{j}.raw_variance" in wanted or log_variance.isfinite():  # without stations, theirs was 0
            state[f"{prefix}terms.{j}.raw_variance"] = log_variance.clone()
    for old, new in names.items():
        for key in [key for key in state if key.startswith(prefix + old)]:
            name, value = new + key.removeprefix(prefix + old), state.pop(key)
            if old.startswith("slopes") and name == new + "anisotropy":
                # Over time, a slope's kernel always had a matrix, with a last row and column of zeros.
                size = len(wanted[name]) if name in wanted else len(value) - 1
                value = value[:size, :size]
                if name not in wanted and value.equal(value.new_ones(size).diag()):
                    continue
            state[prefix + name] = value
