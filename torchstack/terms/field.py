"""The field: the first term of every model, whose variance is the sill."""

from collections.abc import Sequence
from dataclasses import dataclass

from gpytorch.kernels import Kernel
from scipy.special import expit
from torch import Tensor

from ..inputs import Observations, Place
from ..kernels import TwoScale, matern_and_derivative
from .base import Summand, Term
from .factor import DISTANCE, Covariance, Factor, FormulaKernel
from .factors import GivenKernel, matern_over_space
from .form import Decay, Form, Parameter
from .units import Pairs, Units

DECAY = Decay(centre=1.5, width=2, reach=9)
LONG_SCALE = {  # a form that has these has two scales
    "long_decay": Decay(centre=0.5, width=1.5, reach=7),
    "share": Parameter(centre=0, width=2, reach=9),  # the logit of the short scale's share of the sill
}


@dataclass(frozen=True)
class FieldCorrelation(Factor):
    """w Matérn(ν, decay) + (1 − w) exponential(long_decay), over space. With one scale, w = 1.

    Its parameters have no prefix, because the proposals choose among forms by changing them.
    """

    column = Place.SPACE

    def priors(self) -> dict[str, Parameter]:
        return {"decay": DECAY}

    def evaluate(self, form: Form, pairs: Pairs) -> Covariance:
        short, short_derivative = matern_and_derivative(pairs.distance, form.nu, form["decay"])
        if "share" not in form.values:
            return Covariance(short, {"decay": short_derivative, DISTANCE: short_derivative})
        share = expit(form["share"])
        long, long_derivative = matern_and_derivative(pairs.distance, 0.5, form["long_decay"])
        derivatives = {
            "decay": short_derivative.mul_(share),
            "long_decay": long_derivative.mul_(1 - share),
            "share": (short - long).mul_(share * (1 - share)),
        }
        derivatives[DISTANCE] = derivatives["decay"] + derivatives["long_decay"]
        return Covariance(long.lerp_(short, share), derivatives)

    def kernel(self, form: Form, units: Units | None) -> Kernel:
        assert units is not None
        short = matern_over_space(form, units, form.nu, form["decay"])
        if "share" not in form.values:
            return short
        long = matern_over_space(form, units, 0.5, form["long_decay"])
        return TwoScale(short, long.decay, expit(form["share"]))


@dataclass(frozen=True)
class Nothing(Factor):
    """It stands in for the field of a model that has none, so that σ² is only the unit of the other variances."""

    column = Place.SPACE

    def formula(self, first: Tensor, second: Tensor) -> Tensor:
        return 0 * first[..., 0] * second[..., 0]

    def loadings(self, x: Tensor) -> Tensor:
        return 0 * x[:, :1]

    def neighbor_coordinates(self, x: Tensor) -> None:
        return None


@dataclass(frozen=True)
class Field(Term):
    """R(s, s′), what varies over space. A given candidate's kernel takes its place."""

    name = "field"

    def factors(self) -> list[Factor]:
        return [FieldCorrelation()]

    def suits(self, data: Observations) -> bool:
        return not data.schema.columns.axes

    def summand(self, proposed: bool) -> Summand:
        return Summand(self.name, None, tuple(self.factors()) if proposed else (GivenKernel(),))


class NoField(Field):
    def factors(self) -> list[Factor]:
        return [Nothing()]


def has_field(model: Kernel | Sequence[Summand]) -> bool:
    if isinstance(model, Kernel):
        return not any(isinstance(x, FormulaKernel) and isinstance(x.factor, Nothing) for x in model.modules())
    return not isinstance(model[0].factors[0], Nothing)
