"""Joint posterior draws, by composition: the candidate, and then Σ, β, z and y, each given those before it."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from ..inputs import Sites
from ..runtime.batching import require_memory
from ..runtime.tensors import safe_sqrt
from ..solvers import Drawing, Kriger
from . import posterior
from .prediction import Predictor
from .sill_draws import SillDraws

_IN_CACHE = 2**18  # values; steps over more than this wait for memory
_TABLE = 64  # values at each site, from which a local sill is drawn


class _Fields(NamedTuple):
    candidate: Tensor
    coefficients: Tensor
    sill: Tensor
    nugget: Tensor
    latent: Tensor
    outcome: Tensor


class Draws(_Fields):
    """Joint posterior draws, as a named tuple. Row j of every field belongs to the same draw.

    With several outcomes, all but `candidate` have a last dimension of q.

    Attributes:
        candidate: ``[num_draws]``, an index into the stack's candidates.
        coefficients: ``[num_draws, p]``.
        sill: ``[num_draws]``.
        nugget: ``[num_draws]``.
        latent: ``[num_draws, m]``.
        outcome: ``[num_draws, m]``. If the fit had trials or exposure, there is none without them.
        signal: ``[num_draws, m]``, x'β + z, without the nugget. It is read by name only, so the tuple unpacks into
            the six above.

    Example:
        >>> stack.sample(100, new_coords, new_X).signal.shape
        torch.Size([100, 5])
    """

    signal: Tensor

    @property
    def outcome(self) -> Tensor:
        if self[-1] is None:
            raise ValueError("the fit had trials= or exposure=, so a new outcome needs its own; pass that to sample")
        return self[-1]

    def _replace(self, **changes: Any) -> Self:
        signal = {"signal": changes.pop("signal")} if "signal" in changes else vars(self)
        result = super()._replace(**changes)
        vars(result).update(signal)
        return result


def choose_candidates(predictor: Predictor, count: int, generator: torch.Generator) -> Tensor:
    """For each draw, a position in the predictor's order."""
    return torch.multinomial(predictor.weights, count, replacement=True, generator=generator)


class _Piece(NamedTuple):
    """Some `rows` of the draws at a `part` of the sites. The fields are ``[rows, sites, q]``, or broadcast to it."""

    rows: Tensor
    part: slice
    latent: Tensor
    signal: Tensor
    nugget: Tensor


class JointDraws:
    """One joint draw for each `chosen` candidate. Given β and σ², z is j'K⁻¹(y − Xβ) plus σ times a kriging error.

    The parameters are drawn at once, and the fields by `fields`, `outcomes` or `responses`. Any `offsets`,
    ``[m, q, candidates]``, are added to the signal.
    """

    def __init__(
        self, predictor: Predictor, chosen: Tensor, sites: Sites, drawing: Drawing, offsets: Tensor | None = None
    ) -> None:
        self.offsets = offsets
        self.predictor, self.chosen, self.sites, self.drawing = predictor, chosen, sites, drawing
        self.regression, generator = predictor.problem.regression, drawing.generator
        self.shape = count, m, _ = len(chosen), len(sites), predictor.rate.shape[1]
        way_out = "draw a part of the sites at a time"
        require_memory(16 * m * self.regression.width, chosen.device, f"the trend at {m:,} sites", way_out)

        self.candidate = self.chosen.new_tensor(predictor.order)[self.chosen]
        scales = torch.linalg.cholesky(predictor.rate_matrices())[self.chosen]
        root = posterior.draw_covariance(predictor.posterior.shape[self.chosen], scales, generator)
        self.sill = root.square().sum(-1)
        self.u = posterior.draw_coefficients(predictor.posterior, root, generator, self.chosen)
        self.coefficients = self.regression.coefficients(self.u)
        self.mixing = (root * self.sill.rsqrt()[..., None]).mT  # turns independent errors into those of the outcomes

        varies = predictor.local is not None and m > 0 and predictor.local.varies
        self.local_sills = SillDraws(predictor, sites.coords, count, generator) if varies else None

    def fields(self) -> Draws:
        """With the variance of the noise that a response averages over in the outcome's place."""
        return self._draws(*self._fields(averaged=True))

    def _fields(self, averaged: bool = False) -> tuple[Tensor, Tensor, Tensor]:
        latent, signal, nugget = (self.sill.new_empty(self.shape) for _ in range(3))
        for piece in self._pieces(averaged):
            where = piece.rows, piece.part
            latent[where], signal[where], nugget[where] = piece.latent, piece.signal, piece.nugget
        return latent, signal, nugget

    def outcomes(self, draw_outcome: Callable[[Tensor, Tensor, slice], Tensor]) -> Draws:
        """Every field. The outcome is drawn from the signal and the variance of the noise, for some of the draws."""
        (latent, signal, outcome), (count, m, q) = self._fields(), self.shape
        size = self._at_once(m * q, count)
        size = 16 * max(size // 16, 1) if 8 < size < count else size  # torch makes normals in sixteens
        for start in range(0, count, size):
            rows = slice(start, start + size)
            centre, nugget = signal[rows], outcome[rows].clone()
            if q > 1:  # the outcomes' noise is correlated, and a family would draw it for each alone
                noise = torch.empty_like(centre).normal_(generator=self.drawing.generator) @ self.mixing[rows]
                centre, nugget = centre + safe_sqrt(nugget) * noise, torch.zeros_like(nugget)
            outcome[rows] = draw_outcome(centre.squeeze(-1), nugget.squeeze(-1), rows).view(centre.shape)
        return self._draws(latent, signal, outcome)

    def responses(self, find_response: Callable[[Tensor, Tensor, Tensor, slice], Tensor], width: int) -> Draws:
        """The `width` responses in the outcome's place. To save memory, the latent field and signal have no sites."""
        response = self.sill.new_empty(*self.shape[:2], width)
        for piece in self._pieces(averaged=True):
            found = find_response(piece.signal.squeeze(-1), piece.nugget.squeeze(-1), piece.rows, piece.part)
            response[piece.rows, piece.part] = found.view(*piece.signal.shape[:2], width)
        return self._draws(response[:, :0], response[:, :0], response)

    def _draws(self, latent: Tensor, signal: Tensor, outcome: Tensor) -> Draws:
        draws = Draws(
            candidate=self.candidate,
            coefficients=self.coefficients.squeeze(-1),
            sill=self.sill.squeeze(-1),
            nugget=(self.sill * self.predictor.noise_ratio[self.chosen, None]).squeeze(-1),
            latent=latent.squeeze(-1),
            outcome=outcome.squeeze(-1),
        )
        return draws._replace(signal=signal.squeeze(-1))

    def _at_once(self, values: int, total: int) -> int:
        """How many items of this size to take together. A GPU and autograd are quickest with all."""
        if torch.is_grad_enabled() or self.sill.device.type != "cpu":
            return max(total, 1)
        return max(_IN_CACHE // max(values, 1), 1)

    def _pieces(self, averaged: bool) -> Iterator[_Piece]:
        trend = self.regression.design(self.sites)[0]
        for members, kriger in self.predictor.krigers():
            for member, g in enumerate(range(members.start, members.stop)):
                rows = (self.chosen == g).nonzero()[:, 0]
                if len(rows):
                    yield from self._of_candidate(g, rows, trend, kriger, member, averaged)

    def _of_candidate(
        self, g: int, rows: Tensor, trend: Tensor, kriger: Kriger, member: int, averaged: bool
    ) -> Iterator[_Piece]:
        predictor, sites, (_, m, q) = self.predictor, self.sites, self.shape
        kriger, targets = kriger.facing(sites)
        kriged, errors = kriger.draw(member, targets, len(rows) * q, self.drawing)
        unseen = self._draw_unseen(g, rows)
        u, size = self.u[rows], self._at_once(max(len(rows), _TABLE * bool(self.local_sills)) * q, m)
        for start in range(0, max(m, 1), size):
            part = slice(start, start + size)
            design, outcomes = self.regression.split(kriged[part])
            local_sill = self.sill[rows, None]
            if self.local_sills is not None:
                local_sill = self.local_sills.at(g, rows, part)
            deviation = local_sill.sqrt()
            latent = outcomes - _each(design, u) + deviation * self._mixed(errors[:, part], rows)
            if self.local_sills is not None:  # the local sill scales all the signal's error, that from β included
                from_trend = _each(trend[part] - design, u - predictor.posterior.mean[g])
                latent = latent + (deviation / self.sill[rows, None].sqrt() - 1) * from_trend
            signal = sites.X[part] @ self.regression.origins + _each(trend[part], u) + latent
            if unseen is not None:
                signal = signal + deviation * self._mixed(unseen[:, part], rows)
            if self.offsets is not None:
                signal = signal + self.offsets[part, :, g]
            if averaged and self.local_sills is not None:
                local_sill = self.local_sills.usual(g, part)
            nugget = local_sill * (predictor.noise_ratio[g] * sites.relative_noise[part])[:, None]
            yield _Piece(rows, part, latent, signal, nugget)
            self.drawing.advance(latent.numel())

    def _mixed(self, errors: Tensor, rows: Tensor) -> Tensor:
        """From independent errors ``[rows × q, sites]`` to those of the outcomes."""
        errors = errors.unflatten(0, (len(rows), -1)).mT
        return errors.contiguous() if errors.shape[-1] == 1 else errors @ self.mixing[rows]

    def _draw_unseen(self, g: int, rows: Tensor) -> Tensor | None:
        """``[rows × q, m]``, the parts of the trend that the data says nothing about. They also add to β."""
        if self.predictor.shrinkage is None:
            return None
        count = len(rows) * self.shape[2]
        signal, slopes = self.predictor.shrinkage.draw_unseen(g, self.sites, count, self.drawing.generator)
        change = self.sill[rows, None].sqrt() * self._mixed(slopes.mT, rows)
        self.coefficients = self.coefficients.index_add(0, rows, change)
        return signal.mT


def _each(columns: Tensor, coefficients: Tensor) -> Tensor:
    """``[m, p] @ [count, p, q]``, as one product. Torch would make one for each draw."""
    return (coefficients.mT @ columns.mT).mT
