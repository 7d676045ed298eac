"""Finite mixtures with exact quantiles."""

import copy
import math
from collections.abc import Callable
from functools import wraps
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any, Self, TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.distributions import constraints

from ..inputs import Observations, as_tensor, check_level, find_device
from ..runtime.batching import batch_size, in_batches
from ..runtime.derivatives import change_in, is_traced, require_reverse_mode
from ..runtime.tensors import broadcast_shapes, requires_grad, safe_sqrt, snapshot
from . import student
from .display import as_html
from .gamma import draw_gamma
from .roots import find_quantile, smaller_tail
from .student import read_value

# Pyro's types would hide `vars`, and its `shape` method is a parameter of some mixtures. And `benchmarks.gpu` must run
# from a clone on machines that lack it.
if TYPE_CHECKING or not find_spec("pyro"):
    from torch.distributions import Distribution as TorchDistribution
else:
    from pyro.distributions import TorchDistribution

Evaluator = Callable[[Tensor], tuple[Tensor, Tensor]]
Kind = TypeVar("Kind", bound="Mixture")


def _rounded(method: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """Give the result, and none of the steps to it, any half precision that `in_type` asked for."""

    @wraps(method)
    def run(self: "Mixture", *arguments: Any, **keywords: Any) -> Tensor:
        if self._half_type is None:
            return method(self, *arguments, **keywords)
        return method(in_type(self, self.weights.dtype), *arguments, **keywords).to(self._half_type)

    return run


class Mixture(TorchDistribution):
    """Weighted components along the last dimension of the parameters. A subclass supplies the components."""

    arg_constraints: dict[str, constraints.Constraint] = {}
    _fields: tuple[str, ...]
    _half_type: torch.dtype | None = None
    weights: Tensor
    support: Any = constraints.real
    has_rsample = True
    name = "y"  # of what is predicted, for the labels of figures
    outcomes: tuple[str, ...] = ()  # the names along the last dimension, if it predicts several
    limits: Tensor | None = None  # if it predicts a fit's own rows: the limits of those that are censored, and else NaN
    sides: Tensor | None = None  # of those, as in `Observations.censored`; without them, all values lie below
    __iter__ = None  # or indexing would make it a sequence to NumPy, pandas and torch's containers

    def __init__(self, **parameters: Any) -> None:
        device = find_device(None, *parameters.values())
        for name, value in parameters.items():
            floating = isinstance(value, Tensor) and value.is_floating_point()
            setattr(self, name, torch.atleast_1d(value if floating else as_tensor(value, name)).to(device))
        self._fields = tuple(parameters)
        shape = torch.Size(broadcast_shapes(*(getattr(self, name).shape for name in self._fields)))
        super().__init__(shape[:-1], validate_args=False)

    def _moments(self) -> tuple[Tensor, Tensor]:
        """The components' means and variances."""
        raise NotImplementedError

    def _log_probs(self, value: Tensor) -> Tensor:
        raise NotImplementedError

    def _tail(self, value: Tensor, sign: Tensor) -> Tensor:
        """Each component's probability below (sign 1) or above (sign −1) the value."""
        raise NotImplementedError

    def _bounds(self, tail: Tensor, sign: Tensor) -> tuple[Tensor, Tensor]:
        """Values on either side of the point at which each component has that tail."""
        raise NotImplementedError

    def _draw(self, *parameters: Tensor) -> Tensor:
        raise NotImplementedError

    def _below(self, value: Tensor, at_most: Tensor) -> Tensor:
        """The probability strictly below a value, given its `cdf`. They differ where the distribution jumps."""
        return self.cdf(value - 1) if self.is_count else at_most

    def _count_range(self, q: Tensor) -> tuple[Tensor, Tensor]:
        """For counts: one below the quantile, and one that is not."""
        raise NotImplementedError

    def _greatest(self) -> Tensor:
        """The upper end of the support."""
        return self.weights.new_tensor(math.inf)

    @property
    def is_count(self) -> bool:
        """True if it has only whole numbers, so that `log_prob` is a log probability."""
        return self.support.is_discrete

    @property
    def _form(self) -> Any:
        """Mixtures of one form can pool their components."""
        return type(self)

    def _evaluator(self, sign: Tensor) -> Evaluator:
        """`_tail` and the components' densities as one function of the value, to be called often without gradients."""
        return lambda value: (self._tail(value, sign), self._log_probs(value).exp())

    def _rough_means(self) -> Tensor:
        """The order of magnitude of each component's mean, without quadrature."""
        return self._moments()[0]

    def component_means(self) -> Tensor:
        return self._moments()[0]

    def parameters_on_model_scale(self) -> dict[str, Any]:
        """Those from which `Family.stored_outcome` makes it again. Any that it lacks are None."""
        return {name: getattr(self, name, None) for name in ("weights", "df", "loc", "scale")}

    def _average(self, values: Tensor) -> Tensor:
        return (self.weights * values.where(self.weights > 0, 0)).sum(-1)

    @property
    @_rounded
    def mean(self) -> Tensor:
        return self._average(self._moments()[0]).expand(self.batch_shape)

    @property
    @_rounded
    def variance(self) -> Tensor:
        return self._summary()[1]

    def _summary(self) -> tuple[Tensor, Tensor]:
        means, variances = self._moments()
        mean = self._average(means).expand(self.batch_shape)
        return mean, self._average(variances + (means - mean[..., None]).square().nan_to_num(math.inf, math.inf))

    def mean_and_stddev(self) -> tuple[Tensor, Tensor]:
        """Both from one quadrature."""
        mean, variance = self._summary()
        return mean, safe_sqrt(variance)

    @property
    @_rounded
    def stddev(self) -> Tensor:
        return safe_sqrt(self.variance)

    @_rounded
    def log_prob(self, value: Any) -> Tensor:
        """The log density at a value that broadcasts with the batch shape."""
        used = self.weights > 0
        terms = self._log_probs(read_value(value, self.weights)[..., None]) + self.weights.where(used, 1).log()
        return terms.where(used, -math.inf).logsumexp(-1)

    @_rounded
    def cdf(self, value: Any) -> Tensor:
        """The probability of a result at or below the value."""
        value = read_value(value, self.weights)
        return self._average(self._tail(value[..., None], value.new_ones(()))).clamp_max(1)

    @_rounded
    def icdf(self, value: Any) -> Tensor:
        """The exact quantile at a probability that broadcasts with the batch shape."""
        q = read_value(value, self.weights)
        require_reverse_mode(q, "the level of a quantile")
        if not ((q >= 0) & (q <= 1)).all():
            raise ValueError("icdf takes probabilities between 0 and 1")
        shape = np.broadcast_shapes(q.shape, self.batch_shape)
        q = q.expand(shape).flatten()
        rows = torch.arange(self.batch_shape.numel(), device=q.device).view(self.batch_shape).expand(shape).flatten()
        size = batch_size(512 * self._size, q.device)
        return torch.cat(in_batches(lambda part: self._rows(rows[part])._solve(q[part]), len(q), size)).view(shape)

    @property
    def median(self) -> Tensor:
        return self.icdf(0.5)

    def quantiles(self, levels: Any) -> Tensor:
        """The quantiles at k probabilities, as ``[k, *batch_shape]``."""
        q = read_value(levels, self.weights)
        if q.ndim > 1 or not ((q >= 0) & (q <= 1)).all():
            raise ValueError(f"levels must be a sequence of probabilities, such as [0.05, 0.95]; got {levels!r:.60}")
        return self.icdf(q.reshape(q.shape + (1,) * len(self.batch_shape)))

    def __getitem__(self, index: Any) -> Self:
        """Some elements of the batch, indexed as a tensor of that shape would be."""
        index = index if isinstance(index, tuple) else (index,)
        index = tuple(np.array(part) if hasattr(part, "to_numpy") else part for part in index)
        rows = torch.arange(self.batch_shape.numel(), device=self.weights.device).view(self.batch_shape)
        result = self._rows(rows[index])
        result.outcomes = self.outcomes if len(index) == 1 else ()  # the columns may have moved
        for name in ("limits", "sides"):
            if (own := getattr(self, name)) is not None:
                setattr(result, name, own.expand(self.batch_shape).flatten()[rows[index]])
        return result

    def expand(self, batch_shape: Any, _instance: Any = None) -> Self:
        """The same distributions, broadcast to a larger batch without copying."""
        shape = self.weights.new_empty(()).expand(self.batch_shape).expand(batch_shape).shape
        return self._with(shape, lambda parameter: parameter.expand(*shape, -1))

    def _with(self, batch_shape: torch.Size, change: Callable[[Tensor], Tensor]) -> Self:
        """A copy with changed parameters. Those that the whole batch shares stay, as long as one has its shape."""
        result = copy.copy(self)
        varying = [name for name in self._fields if getattr(self, name).ndim > 1] or self._fields[-1:]
        vars(result).update({name: change(getattr(self, name)) for name in varying}, _batch_shape=batch_shape)
        return result

    def interval(self, level: float = 0.95) -> tuple[Tensor, Tensor]:
        """The lower and upper ends of the central interval that holds this probability."""
        check_level(level)
        lower, upper = self.quantiles([(1 - level) / 2, (1 + level) / 2])
        return lower, upper

    @torch.no_grad()
    @_rounded
    def sample(self, sample_shape: Any = ()) -> Tensor:
        """Independent draws for each batch element, from torch's global generator."""
        shape = (*sample_shape, *self.batch_shape)
        edges = self.weights.cumsum(-1)
        uniform = torch.rand(*shape, 1, dtype=edges.dtype, device=edges.device) * edges[..., -1:]
        chosen = (uniform >= edges[..., :-1]).sum(-1, keepdim=True)
        parameters = (getattr(self, name).expand(*shape, self._size) for name in self._fields[1:])
        return self._draw(*(parameter.gather(-1, chosen)[..., 0] for parameter in parameters))

    @_rounded
    def rsample(self, sample_shape: Any = ()) -> Tensor:
        """`sample`, with gradients in the weights and in all parameters but degrees of freedom and shapes."""
        if not self.has_rsample:
            raise NotImplementedError(f"a {type(self).__name__} has discrete draws, which have no gradient; use sample")
        normalised = copy.copy(self)  # weights that are leaves could otherwise leave the simplex
        normalised.weights = self.weights / self.weights.sum(-1, keepdim=True)
        return normalised._at_fixed_level(self.sample(sample_shape))

    @property
    def _size(self) -> int:
        return max(getattr(self, name).shape[-1] for name in self._fields)

    def _rows(self, rows: Tensor) -> Self:
        """Some elements of the flattened batch."""
        return self._with(rows.shape, lambda x: x.expand(*self.batch_shape, -1).reshape(-1, x.shape[-1])[rows])

    def _solve(self, q: Tensor) -> Tensor:
        """For a flat batch. Each quantile is found in its smaller tail, which keeps its digits."""
        if self.is_count:
            return self._solve_for_count(q)
        with torch.no_grad():
            tail, sign = smaller_tail(q)
            lows, highs = (x.clamp(*_finite_range(q)) for x in self._bounds(tail[:, None], sign[:, None]))
            each, unused = self._evaluator(sign[:, None]), self.weights == 0

            def evaluate(x: Tensor) -> Tensor:
                return torch.stack(each(x[:, None])).masked_fill_(unused, 0).mul_(self.weights).sum(-1)

            x = find_quantile(evaluate, tail, sign, self._average(lows.lerp(highs, 0.5)), lows.amin(-1), highs.amax(-1))
        lowest = getattr(self.support, "lower_bound", -math.inf)
        return self._at_fixed_level(x, q).masked_fill(q == 0, lowest).masked_fill(q == 1, math.inf)

    @torch.no_grad()
    def _solve_for_count(self, q: Tensor) -> Tensor:
        """The least whose cdf reaches q, by bisection."""
        inner = q.double().masked_fill((q == 0) | (q == 1), 0.5)
        low, high = self._count_range(inner)
        while len(rows := (high - low > (1e-12 * high).clamp_min(1)).nonzero()[:, 0]):
            middle = ((low[rows] + high[rows]) / 2).floor()
            enough = self._rows(rows).cdf(middle) >= inner[rows]
            low[rows], high[rows] = low[rows].where(enough, middle), middle.where(enough, high[rows])
        return high.to(q).masked_fill(q == 0, 0).where(q < 1, self._greatest())

    def _solve_in_logs(self, q: Tensor, guesses: Callable[[Tensor], Tensor]) -> Tensor:
        """For a positive quantity, whose quantiles may be many orders of magnitude apart.

        `guesses` gives ``[m, k]`` values for some levels. The quantile lies between the least and the greatest.
        """
        with torch.no_grad():
            level, limits = q.masked_fill((q == 0) | (q == 1), 0.5), torch.finfo(q.dtype)
            tail, sign = smaller_tail(level)
            logs, each = guesses(level).clamp(limits.tiny, limits.max).log(), self._evaluator(sign[:, None])

            def evaluate(log_y: Tensor) -> Tensor:
                found, density = self._average(torch.stack(each(log_y.exp()[:, None])))
                return torch.stack([found.clamp(0, 1), density * log_y.exp()])

            y = find_quantile(evaluate, tail, sign, logs.mean(-1), logs.amin(-1), logs.amax(-1), 1e-9).exp()
        return self._at_fixed_level(y, q).masked_fill(q == 0, 0).masked_fill(q == 1, math.inf)

    def _at_fixed_level(self, x: Tensor, q: Tensor | None = None) -> Tensor:
        """The same x, with the gradients that keep cdf(x) = q, by implicit differentiation."""
        if not requires_grad((self, q)):
            return x
        excess, largest = self.cdf(x) - (0 if q is None else q), _finite_range(x)[1]
        return x - change_in(excess) / self.log_prob(x).detach().exp().clamp(1 / largest, largest)

    def _repr_html_(self) -> str:
        return as_html(self)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(batch_shape={list(self.batch_shape)}, components={self._size})"


def _finite_range(like: Tensor) -> tuple[float, float]:
    """Within it, sums and differences do not overflow."""
    return -torch.finfo(like.dtype).max / 4, torch.finfo(like.dtype).max / 4


def label_as(mixture: Mixture, data: Observations) -> Mixture:
    """As the prediction of these rows."""
    mixture.name, mixture.outcomes = data.schema.outcome, tuple(data.schema.outcomes)
    mixture.limits, mixture.sides = data.limits, data.censored
    return mixture


def rough_mean(mixture: Mixture) -> Tensor:
    """The order of magnitude of the mean, at almost no cost."""
    return mixture._average(mixture._rough_means()).expand(mixture.batch_shape)


def gradient_through_weights(mixture: Mixture) -> Tensor:
    """Zero, with the gradient that the mean has through the weights alone."""
    with torch.no_grad():
        means = mixture._moments()[0].nan_to_num(0, 0, 0)
    return (change_in(mixture.weights) * means).sum(-1)


def in_type(mixture: Mixture, dtype: torch.dtype) -> Mixture:
    """A copy whose results have this type. Half precision cannot hold parameters, which are then float32."""
    result = snapshot(mixture, dtype=torch.promote_types(dtype, torch.float32))
    result._half_type = None if dtype == result.weights.dtype else dtype
    if (scale := getattr(result, "scale", None)) is not None:  # that of a certain value may underflow
        vars(result)["scale"] = scale.clamp_min(torch.finfo(scale.dtype).tiny)
    return result


class StudentTMixture(Mixture):
    """A mixture of Student t distributions: a Gaussian outcome's prediction, and any on the model's scale.

    It has ``mean``, ``median``, ``variance``, ``stddev``, ``log_prob``, ``cdf``, ``icdf``, ``quantiles``,
    ``interval``, ``sample``, ``rsample`` and ``expand``, and is indexed like a tensor of its batch shape.

    Args:
        weights: ``[..., G]``, summing to one.
        df: ``[..., G]``, greater than 1.
        loc: ``[..., G]``.
        scale: ``[..., G]``. The four broadcast, and the leading dimensions are the batch shape.
        name: What is predicted, for the labels of figures.

    Example:
        >>> mixture = ts.StudentTMixture([0.5, 0.5], df=1e9, loc=[-2, 2], scale=1)
        >>> [round(end.item(), 3) for end in mixture.interval(0.95)]
        [-3.645, 3.645]
    """

    support = constraints.real
    df: Tensor
    loc: Tensor
    scale: Tensor

    def __init__(self, weights: Any, df: Any, loc: Any, scale: Any, *, name: str = "y") -> None:
        self.name = name
        super().__init__(weights=weights, df=df, loc=loc, scale=scale)
        if is_traced():
            return
        if not ((self.weights >= 0).all() and ((self.weights.sum(-1) - 1).abs() < 1e-4).all()):
            raise ValueError("weights must be 0 or greater, and sum to 1")
        if not ((self.df > 1).all() and (self.scale > 0).all()):
            raise ValueError("df must be greater than 1, and scale greater than 0")

    def _moments(self) -> tuple[Tensor, Tensor]:
        return self.loc, self.scale.square() * self.df / (self.df - 2).clamp_min(0)

    def _log_probs(self, value: Tensor) -> Tensor:
        return student.log_density((value - self.loc) / self.scale, self.df) - self.scale.log()

    def _tail(self, value: Tensor, sign: Tensor) -> Tensor:
        return student.cdf(sign * (value - self.loc) / self.scale, self.df)

    def _evaluator(self, sign: Tensor) -> Evaluator:
        standard, signed = student.StandardT(self.df), sign * self.scale

        def evaluate(value: Tensor) -> tuple[Tensor, Tensor]:
            tail, density = standard((value - self.loc) / signed)
            return tail, density / self.scale

        return evaluate

    def _bounds(self, tail: Tensor, sign: Tensor) -> tuple[Tensor, Tensor]:
        first, second = (self.loc + sign * self.scale * z for z in student.quantile_bounds(tail, self.df))
        return torch.minimum(first, second), torch.maximum(first, second)

    def _draw(self, *parameters: Tensor) -> Tensor:
        df, loc, scale = parameters
        return torch.distributions.StudentT(df, loc, scale).sample()


class InverseGammaMixture(Mixture):
    """A mixture of inverse gamma distributions: a stack's sill or nugget. A rate of 0 is a point mass at 0."""

    support = constraints.nonnegative
    shape: Tensor
    rate: Tensor

    def __init__(self, weights: Tensor, shape: Tensor, rate: Tensor) -> None:
        super().__init__(weights=weights, shape=shape, rate=rate)

    def _moments(self) -> tuple[Tensor, Tensor]:
        mean = self.rate / (self.shape - 1)
        return mean, (mean.square() / (self.shape - 2).clamp_min(0)).where(self.rate > 0, 0)

    def _log_probs(self, value: Tensor) -> Tensor:
        inside = (value > 0) & (self.rate > 0)
        value = value.where(value > 0, 1)
        ratio = self.rate.where(self.rate > 0, 1) / value
        return (self.shape * ratio.log() - ratio - self.shape.lgamma() - value.log()).where(inside, -math.inf)

    def _tail(self, value: Tensor, sign: Tensor) -> Tensor:
        shape, ratio = self.shape.detach(), self.rate / value.where(value > 0, 1)
        tail = torch.where(sign > 0, torch.special.gammaincc(shape, ratio), torch.special.gammainc(shape, ratio))
        nothing_below = (value < 0) | ((value == 0) & (self.rate > 0))
        return tail.where(~nothing_below, (sign < 0).to(tail))

    def _bounds(self, tail: Tensor, sign: Tensor) -> tuple[Tensor, Tensor]:
        # Chernoff's bound caps a gamma variable; P(X < x) ≤ x^a / Γ(a + 1) gives its floor.
        surprise = -tail.log()
        cap = self.shape + (2 * self.shape * surprise).sqrt() + surprise
        return self.rate / cap, self.rate / (((self.shape + 1).lgamma() - surprise) / self.shape).exp()

    def _draw(self, *parameters: Tensor) -> Tensor:
        return parameters[1] / draw_gamma(parameters[0])
