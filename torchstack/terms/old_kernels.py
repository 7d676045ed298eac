"""The two structured kernels of release 2, as the sums of terms that they equal."""

from collections.abc import Callable, Sequence
from typing import Any

from gpytorch.kernels import Kernel

from ..inputs import Columns, Place
from .assembly import loading, switch
from .factor import FormulaKernel
from .factors import SameStation
from .kernel import TermKernel, TermSum


def space_time_kernel(space: Kernel, time: Kernel, region: Kernel, lasting: Kernel) -> TermSum:
    """With stand-ins for its own parameters, which a state then fills."""
    terms = [
        TermKernel("field", [(Place.SPACE, space), (Place.TIME, time)], None),
        TermKernel("regional", [(Place.TIME, region)], 0),
        TermKernel("persistent", [(Place.SPACE, lasting)], 0),
        TermKernel("station", [(Place.SPACE, FormulaKernel(SameStation(), []))], 0),
    ]
    return TermSum(terms, Columns(has_time=True), {Place.TIME: 1})


def varying_kernel(base: Kernel, slopes: Sequence[Kernel]) -> TermSum:
    """Likewise. Any of its kernels may have been a given candidate's."""
    field = TermKernel("field", [(Place.PLACES, base), switch()], None, given=0)
    terms = [TermKernel("varying", [(j, loading()), (Place.PLACES, x)], 0, given=1) for j, x in enumerate(slopes)]
    return TermSum([field, *terms], Columns(covariates=len(slopes)), {})


def _build_space_time(description: dict[str, Any], build: Callable[..., Kernel]) -> TermSum:
    return space_time_kernel(*(build(description[name], name) for name in ("space", "time", "region", "lasting")))


def _build_varying(description: dict[str, Any], build: Callable[..., Kernel]) -> TermSum:
    slopes = [build(slope, f"slopes.{j}", lent=True) for j, slope in enumerate(description["slopes"])]
    return varying_kernel(build(description["base"], "base", lent=True), slopes)


OLD_KERNELS = {"SpaceTime": _build_space_time, "Varying": _build_varying}  # by their types in files of version 2


def old_term_names(description: dict[str, Any]) -> list[str]:
    if description["type"] == "Varying":
        return ["field"] + ["varying"] * len(description["slopes"])
    return ["field", "regional", "persistent", "station"]


class _Shell(Kernel):
    """A class that pickles name. Unpickling turns it into a `TermSum`."""

    def become(self, kernel: TermSum) -> None:
        kernel.load_state_dict(self.state_dict(), assign=True)
        trained = any(parameter.requires_grad for parameter in self.parameters(recurse=False))
        for term in kernel.terms[1:]:
            term.raw_variance.requires_grad_(trained)
        self.__class__, self.__dict__ = TermSum, vars(kernel)  # type: ignore[assignment]


class SpaceTime(_Shell):
    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self.become(space_time_kernel(self.space, self.time, self.region, self.lasting))


class Varying(_Shell):
    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self.become(varying_kernel(self.base, self.slopes))
