"""One candidate, and lists of them."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, cast

import torch
from gpytorch.constraints import Interval
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import Kernel
from gpytorch.priors import Prior
from torch import Tensor, nn

from ..inputs import Observations, Place, Request, Takes, as_number, as_tensor
from ..kernels import Matern, Positives, correlate, is_isotropic_matern, make_plain_
from ..runtime.tensors import constant, snapshot
from ..terms.factors import takes_covariates
from ..terms.kernel import TermSum, terms_in
from ..trends import FittedTrend

if TYPE_CHECKING:
    from ..api import Stack

_NOT_FOR_ONE = (
    "spatial",
    "gaps",
    "candidates",
    "method",
    "optimizer",
    "folds",
    "local_sill",
    "group",
    "seed",
    "progress",
)


class ConjugateGP(Positives):
    """A Gaussian process whose kernel and noise ratio are fixed, so that its posterior is exact.

    It is a GPyTorch module. Calling it gives its prior, and ``register_prior`` and ``register_constraint`` work on it.

    Args:
        kernel: Any GPyTorch kernel without a batch shape. A fit never changes it.
        noise_ratio: δ² = nugget / sill, 0 or greater. It is frozen until ``requires_grad_()``.
        sill: Fixes σ², as the families with counts need. By default it has a conjugate prior.
        noise_ratio_prior: As in GPyTorch. The head's loss adds it, and a fit takes the value as it stands.
        noise_ratio_constraint: As in GPyTorch.
        sill_prior: Likewise, for a fixed sill.
        sill_constraint: Likewise.

    Example:
        >>> ts.ConjugateGP(ts.Matern(1.5, decay=4.0), noise_ratio=0.1)
        ConjugateGP(Matern(nu=1.5, decay=4), noise_ratio=0.1)
    """

    positives = "noise_ratio", "sill"
    raw_noise_ratio: Tensor
    raw_sill: Tensor
    _version = 2  # of its `state_dict`
    converged = True  # False if a fit chose its parameters, and the optimiser ran out of steps
    proposed_for: str | None = None  # the family's name, if a search chose it; a fit then treats it as it first did
    fitted_parameters = 0.0  # for a proposal, the effective number that the data decided
    trend: FittedTrend | None = None  # once a fit has given it shrunk columns

    def __init__(
        self,
        kernel: Kernel,
        noise_ratio: float | Tensor,
        *,
        sill: float | Tensor | None = None,
        noise_ratio_prior: Prior | None = None,
        noise_ratio_constraint: Interval | None = None,
        sill_prior: Prior | None = None,
        sill_constraint: Interval | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(kernel, Kernel):
            raise TypeError(f"kernel must be a GPyTorch kernel; got {type(kernel).__name__}")
        if kernel.batch_shape:
            raise ValueError(f"kernel has batch shape {list(kernel.batch_shape)}; make one candidate for each kernel")
        self.kernel = kernel
        self.register_positive(
            "noise_ratio", as_number(noise_ratio, "noise_ratio", zero=True).log(), noise_ratio_constraint
        )
        self.register_own_prior("noise_ratio", noise_ratio_prior)
        if sill is not None:
            self.register_positive("sill", as_number(sill, "sill").log(), sill_constraint)
            self.register_own_prior("sill", sill_prior)
        elif sill_prior is not None or sill_constraint is not None:
            raise ValueError("sill_prior and sill_constraint need sill=; a conjugate sill takes torchstack.Prior")

    def forward(self, coords: Any) -> MultivariateNormal:
        """The prior of the field at ``[..., n, d]`` sites, without the nugget. σ² is 1 unless it is fixed.

        Example:
            >>> candidates[0](coords).covariance_matrix.shape
            torch.Size([60, 60])
        """
        points = coords if isinstance(coords, Tensor) and coords.is_floating_point() else as_tensor(coords, "coords")
        points = points[:, None] if points.ndim == 1 else points
        covariance = self.kernel(points) if self.sill is None else self.kernel(points) * self.sill.to(points)
        return MultivariateNormal(points.new_zeros(points.shape[:-1]), covariance)

    def _load_from_state_dict(self, state_dict: Any, prefix: str, local_metadata: Any, *others: Any) -> None:
        if local_metadata.get("version") == 1:  # a fit then made its trend anew, and by default a straight one
            self.trend = None
        super()._load_from_state_dict(state_dict, prefix, local_metadata, *others)

    @property
    def sill(self) -> Tensor | None:
        """σ², if it is fixed."""
        return self.positive("sill") if hasattr(self, "raw_sill") else None

    @sill.setter
    def sill(self, value: float | Tensor) -> None:
        if self.sill is None:
            raise ValueError("this candidate's sill is conjugate, and has no value to set; build one with sill=")
        self.set_log("sill", as_number(value, "sill").log())

    @property
    def noise_ratio(self) -> Tensor:
        """δ²."""
        return self.positive("noise_ratio")

    @noise_ratio.setter
    def noise_ratio(self, value: float | Tensor) -> None:
        self.set_log("noise_ratio", as_number(value, "noise_ratio", zero=True).log())

    @Takes(Request, but=_NOT_FOR_ONE).after_first
    def condition(self, request: Request) -> "Stack":
        """This candidate's own posterior, as a stack of one. The arguments are those of `fit`.

        Example:
            >>> candidates[0].condition(coords, y, X).log_marginal_likelihood.shape
            torch.Size([])
        """
        from ..api import condition  # the one call upwards, since the manual offers it as a method

        return condition(self, request)

    def __repr__(self) -> str:
        sill = "" if self.sill is None else f", sill={self.sill.item():.4g}"
        return f"ConjugateGP({' '.join(repr(self.kernel).split())}, noise_ratio={self.noise_ratio.item():.4g}{sill})"


Candidates = Sequence[ConjugateGP]


def as_candidates(models: Iterable[ConjugateGP]) -> Candidates:
    """A ``ModuleList``, so that it has parameters and a state. Torch's own type does not say what it holds."""
    return cast(Candidates, nn.ModuleList(models))


def list_candidates(candidates: Iterable[ConjugateGP]) -> Candidates:
    models = list(candidates) if isinstance(candidates, Iterable) else None
    if models is None or not all(isinstance(model, ConjugateGP) for model in models):
        raise TypeError("candidates must be a sequence of torchstack.ConjugateGP, such as torchstack.grid returns")
    if not models:
        raise ValueError("candidates is empty; it needs at least 1 ConjugateGP")
    return as_candidates(models)


def copy_candidates(candidates: Iterable[ConjugateGP], device: torch.device, dtype: torch.dtype) -> Candidates:
    """So that later changes to the originals cannot reach a fit."""
    models = snapshot(list_candidates(candidates), device, dtype)
    make_plain_(nn.ModuleList(models))
    for_evaluation(models)
    return models


def read_candidates(candidates: Iterable[ConjugateGP], data: Observations) -> Candidates:
    """Copies that suit the data, in its type and on its device."""
    models = copy_candidates(candidates, data.y.device, data.y.dtype)
    for kernel, g in {model.kernel: g for g, model in enumerate(models)}.items():
        _check_outcomes(kernel, g, data.schema.long_outcomes)
        if not is_isotropic_matern(kernel):  # that takes any columns, and NUTS brings a thousand of them
            _check_kernel(kernel, g, data)
    return models


def _check_outcomes(kernel: Kernel, g: int, wanted: int) -> None:
    """A kernel of co-kriging has a matrix between its outcomes, and serves no other fit."""
    outcomes = kernel.columns.outcomes if isinstance(kernel, TermSum) else 0
    if wanted and not outcomes:
        raise ValueError(f"gaps=True takes only the candidates of a fit with gaps=True, but candidate {g} is not one")
    if outcomes != wanted:
        raise ValueError(f"candidate {g} is for the co-kriging of {outcomes} outcomes; pass as many, with gaps=True")


def _check_kernel(kernel: Kernel, g: int, data: Observations) -> None:
    """Refuse the kernel of candidate g if it does not suit the data's columns."""
    columns, places = data.schema.columns, data.column(Place.PLACES)
    if takes_covariates(kernel) and kernel.columns.covariates != columns.covariates:
        raise ValueError(
            f"candidate {g} was proposed with {kernel.columns.covariates} covariates in its terms, but this fit has "
            f"{columns.covariates}; pass the same terms= and varying= as to propose"
        )
    for axis in (Place.TIME, Place.DEPTH):
        if any(axis in term.columns for term in terms_in(kernel)) and axis not in columns.axes:
            raise ValueError(f"candidate {g} was proposed for space and {axis.value}; pass {axis.value}=")
    pair = (data.sites.coords if takes_covariates(kernel) else places)[:2].detach()
    try:
        with torch.no_grad():
            shape = correlate(constant(kernel), pair, pair).shape  # a copy, since it may cache without a graph
    except (RuntimeError, IndexError) as error:
        seen = f"{places.shape[1]} columns" + (" (lonlat=True makes 3)" if data.schema.lonlat else "")
        raise ValueError(f"the kernel of candidate {g} does not accept coords with {seen}: {error}") from error
    if shape != (2, 2):
        raise ValueError(f"the kernel of candidate {g} must give one number for each pair of sites")


def for_evaluation(candidates: Candidates) -> None:
    """Put our copies in eval mode, in which dropout and BatchNorm leave a kernel one fixed function."""
    for model in candidates:
        if model.training or type(model.kernel) is not Matern:
            model.train().eval()  # GPyTorch's kernels drop their cached matrices as the mode changes


def fixed_sills(candidates: Candidates) -> Tensor | None:
    """``[G]``, or None if the sills are conjugate."""
    sills = [model.sill for model in candidates]
    fixed = [sill for sill in sills if sill is not None]
    if 0 < len(fixed) < len(sills):
        free = [sill is None for sill in sills].index(True)
        raise ValueError(f"candidate {free} has no sill, but others have; give sill= to all the candidates or to none")
    return torch.stack(fixed) if fixed else None


def by_kernel(candidates: Candidates, indices: Iterable[int]) -> tuple[list[int], list[Kernel], Tensor]:
    """The indices with shared kernels made adjacent, and their kernels and noise ratios in that order."""
    models, groups = list(candidates), dict[int, list[int]]()
    for g in indices:
        groups.setdefault(id(models[g].kernel), []).append(g)
    order = [g for group in groups.values() for g in group]
    return order, [models[g].kernel for g in order], torch.stack([models[g].noise_ratio for g in order])
