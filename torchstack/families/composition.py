"""Parts of a fixed whole, on the scale of their centred log-ratios (Aitchison, 1982).

A part of 0 has no logarithm. So each part's share gets a margin, in proportion to its mean, and a part is 0 wherever
the model takes it below that. The other parts then share the whole. A fit stacks narrow and wide margins.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import scipy
import torch
from torch import Tensor

from ..conjugate import Components, Scores
from ..distributions import CERTAIN, Link, Mixture, draw_gamma
from ..inputs import Observations, Readings, Request, Working, refuse_rows
from ..runtime.batching import batch_size, in_batches
from ..runtime.tensors import concatenate
from .base import Efforts, Family, add_noise
from .logit import ROUNDING, Bounded, BoundedMixture, LogitNormal

MARGINS = 0.01, 0.1, 1.0  # as multiples of each part's size
MOST_PARTS = 30
_NODES = 64
_STEPS = 6
_MOST_ROUNDING = 0.1  # of the whole


def _unclosed(z: Tensor, margins: Tensor) -> Tensor:
    """Shares that sum to 1, some of which may be below 0. The parts are along the first dimension."""
    stretch = 1 + margins.sum(0)
    return stretch * (z / stretch).softmax(0) - margins


def _closed(z: Tensor, margins: Tensor) -> Tensor:
    shares = _unclosed(z, margins).relu()
    return shares / shares.sum(0)


def _at_nodes(find: Any, nodes: Tensor, *fields: Tensor) -> tuple[Tensor, ...]:
    """Apply `find` to normals with a loc and a scale, at ``[k, nodes]``, beside their margins. All are ``[..., k]``."""
    fields = torch.broadcast_tensors(*fields)
    loc, scale, margins = (x.reshape(-1, len(nodes)).mT[:, None].contiguous() for x in fields)

    def find_part(part: slice) -> tuple[Tensor, ...]:
        return find(loc[..., part] + scale[..., part] * nodes[..., None], margins[..., part])

    parts = in_batches(find_part, loc.shape[-1], batch_size(256 * nodes.numel(), loc.device))
    return tuple(x.mT.reshape(fields[0].shape) for x in concatenate(parts, 1))


class PartsMixture(BoundedMixture):
    """Each part's own distribution, with the parts along the last dimension. Their means and draws sum to the whole.

    The means and the draws come from the joint distribution. Quantiles and densities are those of a t on the scale of
    each part's log odds, which has the same two moments there.
    """

    means: Tensor
    variances: Tensor
    joint_loc: Tensor
    joint_scale: Tensor
    nugget: Tensor  # of the noise that a draw is averaged over
    below: Tensor  # the margins
    part: Tensor

    def __init__(self, family: "Composition", link: Bounded, weights: Tensor, df: Tensor, **fields: Tensor) -> None:
        super().__init__(link, weights, df, fields.pop("loc"), fields.pop("scale"))
        fields["part"] = torch.arange(len(family.sizes), device=df.device).to(df)[:, None].expand(-1, 1)
        vars(self).update(fields, family=family, _fields=(*self._fields, *fields))

    @property
    def link(self) -> Bounded:
        return Bounded(*(getattr(self, name) for name in self._fields[4:8]))

    def parameters_on_model_scale(self) -> dict[str, Any]:
        return super().parameters_on_model_scale() | {"loc": self.joint_loc, "scale": self.joint_scale}

    def _moments(self) -> tuple[Tensor, Tensor]:
        return self.means, self.variances

    def _log_probs(self, value: Tensor) -> Tensor:
        is_rounded = (value > self.upper) & (value <= (1 + _MOST_ROUNDING) * self.upper)
        return super()._log_probs(self.upper.where(is_rounded, value))

    def _draw(self, *parameters: Tensor) -> Tensor:
        return super()._draw(*parameters[:7])

    @torch.no_grad()
    def sample(self, sample_shape: Any = ()) -> Tensor:
        """Independent draws for each site. Its parts are drawn together, unless indexing has separated them."""
        family: Composition = vars(self)["family"]
        shape, count = (*sample_shape, *self.batch_shape), len(family.sizes)
        parts = torch.arange(count, device=self.part.device)
        if self.batch_shape[-1:] != (count,) or (self.part[..., 0] != parts).any():
            return super().sample(sample_shape)
        edges = self.weights.cumsum(-1).expand(*shape, self._size)[..., :1, :]
        chosen = (torch.rand_like(edges[..., :1]) * edges[..., -1:] >= edges[..., :-1]).sum(-1, keepdim=True)
        fields = self.df, self.joint_loc, self.joint_scale, self.nugget, self.below
        df, loc, scale, nugget, margins = (
            x.expand(*shape, self._size).take_along_dim(chosen, -1)[..., 0] for x in fields
        )
        half = df[..., :1] / 2
        errors = torch.randn_like(loc) @ loc.new_tensor(family.root).mT * (half / draw_gamma(half)).sqrt()
        return family.mean_outcome(loc + scale * errors, nugget, margins)


@dataclass(frozen=True)
class Composition(Family):
    """The model's scale is (1 + margin) × log(share + margin × size), less its mean over the parts.

    Attributes:
        sizes: Each part's typical share where it is found, which is far above a patchy one's mean. They sum to 1.
        correlation: Between the errors of the parts' signals.
        is_alone: True if a fit stacks no other margin.
    """

    name = "composition"
    scale = "the centred log-ratios of the parts"
    bounded = keeps_total = has_parts = True
    whole: float
    sizes: Any
    correlation: Any
    margin: float
    is_alone: bool = False

    @classmethod
    def find_classes(cls, given: Request) -> None:
        if given.gaps:
            raise ValueError("family='composition' needs every part in every row, so it cannot take gaps=True")

    @classmethod
    def check(cls, readings: Readings) -> None:
        y = readings.y.detach()
        if y.ndim == 1 or y.shape[1] > MOST_PARTS:
            raise ValueError(
                f"family='composition' needs 2 to {MOST_PARTS} parts, each a column of y; for one share, use 'logit'"
            )
        refuse_rows(y < 0, "family='composition' needs parts of 0 or above, but y has negative values", "correct them")
        refuse_rows(y.sum(1) == 0, "y has rows whose parts are all 0", "drop them")
        _check_sums(y, y.sum(1).median().item())

    @classmethod
    def of(cls, readings: Readings, **settings: Any) -> Self:
        return cls(**settings)

    @classmethod
    def for_data(cls, data: Observations, whole: float | None = None, margin: float | None = None) -> Self:
        sums = data.y.detach().sum(1)
        shares = data.y.detach().double() / sums[:, None]
        sizes = (shares.square().sum(0) / shares.sum(0)).nan_to_num().clamp_min(1e-6)
        whole, even = whole or float(f"{sums.median():.6g}"), (np.eye(len(sizes)) * len(sizes) - 1) / (len(sizes) - 1)
        return cls(whole, (sizes / sizes.sum()).tolist(), even.tolist(), margin or MARGINS[1], margin is not None)

    @property
    def settings(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("whole", "sizes", "margin", "correlation")}

    @property
    def options(self) -> dict[str, Any]:
        return {"whole": self.whole, "margin": self.margin if self.is_alone else None}

    @property
    def bounds(self) -> tuple[float, float]:
        return 0, self.whole

    def describe_settings(self) -> str:
        return f", of {self.whole:g}, margin {self.margin:g}"

    def members(self, readings: Readings) -> dict[str, Family]:
        return {"": self} if self.is_alone else {f"{x:g}": replace(self, margin=x) for x in MARGINS}

    def alone(self) -> Family:
        return replace(self, is_alone=True)

    def reaching(self, readings: Readings) -> Self:
        _check_sums(readings.y.detach(), self.whole)
        return self

    def _margins(self, like: Tensor) -> Tensor:
        return self.margin * like.new_tensor(self.sizes)

    def to_model(self, data: Observations) -> Tensor:
        """A part of 0 gets the place at which it is expected below that, and the others make up for it."""
        shares, margins = data.y / data.y.sum(1, keepdim=True), self._margins(data.y)
        if (is_zero := shares <= ROUNDING).any():
            closed = replace(data, y=shares.detach())
            apart = LogitNormal.of(closed.readings, margins=margins.tolist())
            below = apart.to_model(closed).sigmoid() * (1 + apart.link.below + apart.link.above) - margins
            below = below.clamp(-0.99 * margins, 0 * margins).where(is_zero, 0)
            shares = shares * (1 - below.sum(1, keepdim=True)) + below
        return self._log_ratios(shares)

    def _log_ratios(self, shares: Tensor) -> Tensor:
        logs = (1 + self.margin) * (shares + self._margins(shares)).log()
        return logs - logs.mean(-1, keepdim=True)

    def straighten(self, response: Tensor, link: Link) -> Tensor:
        return self._log_ratios(response.mT / self.whole).mT

    def start(self, data: Observations) -> Working:
        return Working.of(data, self.to_model(data))

    def log_jacobian(self, readings: Readings) -> Tensor:
        y = readings.y
        return ((1 + self.margin) / (y + self.whole * self._margins(y))).log().where(y > 0, 0).sum()

    def after_scoring(self, working: Working, scores: Scores) -> Self:
        errors = (working.values - scores.loc[scores.ok]) / scores.scale[scores.ok]
        errors = torch.nn.functional.normalize(errors.detach().flatten(0, 1).double(), dim=0)
        return replace(self, correlation=(errors.T @ errors).tolist())

    @cached_property
    def root(self) -> np.ndarray:
        """Of the correlation. Its columns are the principal axes, whose signs do not depend on the parts' order."""
        values, axes = np.linalg.eigh(np.array(self.correlation))
        return (axes * np.copysign(np.sqrt(values.clip(0)), np.array(self.sizes) @ axes))[:, ::-1].copy()

    @cached_property
    def nodes(self) -> np.ndarray:
        """``[k, nodes]`` errors with a mean of 0 and just that correlation."""
        count = len(self.sizes)
        levels = scipy.stats.qmc.Sobol(count, scramble=False).random(_NODES // 2) + 1 / _NODES
        normal = scipy.special.ndtri(np.c_[0.5 + levels[:, :1] / 2, levels[:, 1:]])
        white = np.linalg.qr(np.r_[normal, -normal]).Q * math.sqrt(_NODES)
        return self.root @ white.T

    def _joint(self, noisy: Components) -> tuple[Tensor, ...]:
        """``[m, k, C]``. Each part's mean and variance; the part of that which is linear in the errors; and the mean
        and the scale of its widened log odds.
        """
        nodes = noisy.loc.new_tensor(self.nodes)
        axes = noisy.loc.new_tensor(np.linalg.svd(self.nodes, full_matrices=False).Vh[: len(nodes) - 1])

        def summarise(z: Tensor, margins: Tensor) -> tuple[Tensor, ...]:
            loose = _unclosed(z, margins)
            kept = loose.relu()
            shares = kept / kept.sum(0)
            loose = shares.where((shares > 0) & (shares < 1), loose)  # it goes on beyond a bound
            tiny = torch.finfo(z.dtype).eps * margins
            odds = ((loose + margins).maximum(tiny) / (1 + margins.sum(0) - margins - loose).maximum(tiny)).log()
            mean, centre = shares.mean(1), odds.mean(1)
            variance, spread = ((x - y[:, None]).square().mean(1) for x, y in ((shares, mean), (odds, centre)))
            return mean, variance, (axes @ shares).square().sum(1) / _NODES, centre, spread.clamp_min(1e-24).sqrt()

        widening = (noisy.df / (noisy.df - 2)).sqrt()
        found = _at_nodes(summarise, nodes, noisy.loc.mT, (noisy.scale * widening).mT, self._margins(nodes))
        *others, spread = (x.mT for x in found)
        return *others, spread / widening

    def _mixture(self, joint: Components, weights: Tensor, df: Tensor, **own: Tensor) -> PartsMixture:
        zero, margins = weights.new_zeros(1), self._margins(weights)[:, None]
        link = Bounded(zero, zero + self.whole, margins, self.margin - margins)
        fields = {"joint_loc": joint.loc, "joint_scale": joint.scale, "nugget": zero + joint.nugget}
        return PartsMixture(self, link, weights, df, **own, **fields)

    def outcome(self, noisy: Components, weights: Tensor, rows: Efforts) -> Mixture:
        mean, variance, _, loc, scale = self._joint(noisy)
        own = {"loc": loc, "scale": scale, "means": self.whole * mean, "variances": self.whole**2 * variance}
        joint = noisy._replace(nugget=loc.new_zeros(()))
        return self._mixture(joint, weights, noisy.df, **own)

    def each(self, noisy: Components, readings: Readings) -> Mixture:
        whole = self.outcome(noisy, noisy.loc.new_ones(1), readings)
        return whole._with(noisy.loc.shape, lambda x: x[..., None])

    def response(self, signal: Components, weights: Tensor) -> Mixture:
        """If the signal has the share ρ of the noisy one's variance, the response has ρ of the outcome's linear part
        and about ρ² of the rest. Its quantiles are those of normal log odds with that mean and variance.
        """
        noisy = signal.noisy()
        (mean, variance, linear, _, scale), share = self._joint(noisy), (signal.scale / noisy.scale).square()
        variance = share * linear + share.square() * (variance - linear).relu()
        loc, scale = _matching(mean, variance, scale * share.sqrt(), self._margins(mean)[:, None])
        own = {"loc": loc, "scale": scale, "means": self.whole * mean, "variances": self.whole**2 * variance}
        widening = signal.df / (signal.df - 2)
        joint = signal._replace(scale=signal.scale * widening.sqrt(), nugget=signal.nugget * widening)
        return self._mixture(joint, weights, loc.new_full((1,), CERTAIN), **own)

    def mean_outcome(self, signal: Tensor, nugget: Tensor, margins: Tensor | None = None) -> Tensor:
        nodes = signal.new_tensor(self.nodes if nugget.any() else np.zeros((len(self.sizes), 1)))
        margins = self._margins(signal) if margins is None else margins
        return self.whole * _at_nodes(lambda *x: (_closed(*x).mean(1),), nodes, signal, nugget.sqrt(), margins)[0]

    def draw_outcome(self, signal: Tensor, nugget: Tensor, generator: torch.Generator, rows: Efforts) -> Tensor:
        return self.mean_outcome(add_noise(signal, nugget, generator), signal.new_zeros(()))


def _matching(mean: Tensor, variance: Tensor, scale: Tensor, margins: Tensor) -> tuple[Tensor, Tensor]:
    """The loc and the scale of normal log odds whose share has about these moments, starting from a scale."""
    z, stretch = torch.linspace(-4, 4, 25, dtype=mean.dtype, device=mean.device), 1 + margins.sum()
    weights, loc, start = (-z.square() / 2).softmax(0), ((mean + margins) / stretch).logit(), scale
    for _ in range(_STEPS):
        loose = (loc[..., None] + scale[..., None] * z).sigmoid()
        shares = (stretch * loose - margins[..., None]).clamp(0, 1)
        found, slope = shares @ weights, stretch * (loose * (1 - loose) * ((shares > 0) & (shares < 1))) @ weights
        spread = (shares - found[..., None]).square() @ weights
        loc = loc + ((mean - found) / slope.clamp_min(1e-9)).clamp(-scale - 0.5, scale + 0.5)
        scale = (scale * ((variance + 1e-18) / (spread + 1e-18)) ** 0.25).clamp(start / 2, 2 * start)
    return loc, scale


def _check_sums(y: Tensor, whole: float) -> None:
    """Each part may be off by half of the step to which y was rounded: a fixed one, or two or three digits."""
    magnitudes = 10 ** y.where(y > 0, 1).log10().floor()
    fixed = [torch.full_like(y, x * 10.0**-digits) for digits in range(5) for x in (5, 1)]
    steps = (x for x in (*fixed, magnitudes / 10, magnitudes / 100) if ((y / x - (y / x).round()).abs() < 0.01).all())
    rounding = torch.stack([0 * y, *steps]).amax(0).sum(1) / 2
    allowed = rounding.clamp_max(_MOST_ROUNDING * whole) + 1e-4 * whole
    if (is_off := (y.sum(1) - whole).abs() > allowed).any():
        problem = f"the parts of y sum to {whole:.6g} in most rows, but to {y[is_off][0].sum():.6g} in another"
        refuse_rows(
            is_off,
            f"{problem}, beyond rounding",
            "correct them, add a part for the rest, or divide each row by its sum",
        )
