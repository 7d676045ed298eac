"""The prior, and the well-conditioned form of the trend that it leads to."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..inputs import Tasks, Working, as_number, as_tensor, empty_levels, mean_of_rows, refuse_tasks
from ..trends import Shrinkage
from .regression import FEWEST_DEGREES, Regression

VAGUE = 100  # the default standard deviation of a standardised coefficient, in units of σ
_COUNT_PRIOR = 5.0, 2.5  # standard deviations of the intercept and of a standardised slope, on a log or logit scale


@dataclass(frozen=True, eq=False)
class Prior:
    """β | σ² ~ N(beta_mean, σ² beta_cov) and σ² ~ InverseGamma(shape, rate), in your units, intercept first.

    A field left out takes a weak default that follows the data's units and origin. If all are left out, σ² has n − p
    degrees of freedom, as in least squares; otherwise it has n, as the conjugate formulas say. Where the candidates or
    the family fix σ², `shape` and `rate` must be left out.

    Args:
        beta_mean: A number, ``[p]``, or ``[p, q]`` for several outcomes. Default: the least-squares coefficients.
        beta_cov: A number, a diagonal ``[p]`` or ``[p, p]``. Default: 10⁴ I for standardised covariates;
            for counts, standard deviations of 5 for the intercept and 2.5 for a slope, whatever σ² is.
        shape: Default: 0.01.
        rate: Default: 10⁻⁴ times the least-squares residual variance.

    Example:
        >>> prior = ts.Prior(beta_mean=0.0, beta_cov=4.0, shape=2.0, rate=2.0)
        >>> stack = ts.fit(coords, y, X, candidates=candidates, prior=prior)
    """

    beta_mean: Any = None
    beta_cov: Any = None
    shape: Any = None
    rate: Any = None

    def __post_init__(self) -> None:
        for name in ("shape", "rate"):
            if getattr(self, name) is not None:
                as_number(getattr(self, name), f"the prior's {name}")
        if self.beta_mean is not None:
            as_tensor(self.beta_mean, "beta_mean")
        if self.beta_cov is not None:
            _root(as_tensor(self.beta_cov, "beta_cov"))

    @property
    def is_default(self) -> bool:
        """True if no field is given."""
        return all(value is None for value in vars(self).values())


def read_prior(prior: Prior | None) -> Prior:
    """A copy whose given fields are tensors. They keep their gradients."""
    if not isinstance(prior, Prior | None):
        raise TypeError(f"prior must be a torchstack.Prior or None; got {type(prior).__name__}")
    return Prior(
        **{name: as_tensor(value, name) for name, value in vars(prior or Prior()).items() if value is not None}
    )


def apply_prior(
    prior: Prior | None, working: Working, sills: Tensor | None = None, shrinkage: Shrinkage | None = None
) -> Regression:
    """Fill in a prior's defaults from the data, and put the trend in its well-conditioned form.

    With known noise, σ² must be fixed: by `sills`, or later by `Regression.with_sills`.
    """
    prior, has_known_noise = prior or Prior(), working.known_noise is not None
    X = working.sites.X[:, working.observations.flat_columns].double()
    y = working.explained.double().reshape(len(working), -1)
    mean, root, variance = _default_prior(X, y, working)
    mean, root = _with_given_fields(prior, mean, root, working.schema.coefficient_names, working.values.shape[1:])
    fields = _orthogonalise(X, y, mean, root) | _of_sill(prior, variance, has_known_noise or sills is not None)
    fields["rate"] = fields["rate"].squeeze(0)
    if (p := working.sites.X.shape[1]) > X.shape[1]:  # the other coefficients come from the shrunk columns alone
        for name in ("basis", "origin"):
            flat, fields[name] = fields[name], X.new_zeros(p, *fields[name].shape[1:])
            fields[name][working.observations.flat_columns] = flat
    trend_degrees = int(_rank(X)) if prior.is_default and not has_known_noise else 0
    regression = Regression(
        **{name: field.to(working.values) for name, field in fields.items()},
        fixed=False,
        trend_degrees=trend_degrees,
        absolute=has_known_noise and prior.beta_cov is None,
        shrinkage=None,
    ).with_shrinkage(shrinkage, working.sites)
    return regression if sills is None else regression.with_sills(sills)


def prior_for_tasks(prior: Prior, tasks: Tasks, values: Tensor, direct: bool, has_sills: bool) -> Regression:
    """As `apply_prior`, for each task's ``[B, n]`` values. `direct` is as in `Working`."""
    X, y, counts = tasks.X, values[..., None], tasks.mask.sum(1)
    mean, root, variance = _weak_prior(X, y, tasks.intercept, _identity(X), tasks.mask)
    names = ["intercept"] * tasks.intercept + [f"X{j}" for j in range(X.shape[2] - tasks.intercept)]
    mean, root = _with_given_fields(prior, mean, root if direct else _firm_where_unseen(X, root), names, ())
    fields = _orthogonalise(X, y, mean, root) | _of_sill(prior, variance, has_sills)
    degrees = _rank(X) * (prior.is_default and not has_sills)
    too_few = (counts - degrees < FEWEST_DEGREES) & (counts >= 2 * FEWEST_DEGREES)
    way_out = "use fewer covariates, or give a Prior with beta_mean and beta_cov"
    refuse_tasks(too_few, f"the rows do not outnumber the trend's coefficients by {FEWEST_DEGREES}", way_out)
    moved: dict[str, Any] = {name: x.to(X) for name, x in fields.items()}
    return Regression(**moved, trend_degrees=degrees, counts=counts.to(X))


def _of_sill(prior: Prior, variance: Tensor, is_fixed: bool) -> dict[str, Tensor]:
    """The shape and the rate, given the least-squares residual variance."""
    if is_fixed and (prior.shape is not None or prior.rate is not None):
        raise ValueError("the prior's shape and rate are for σ², which is fixed here; leave them out")
    return {
        "shape": variance.new_tensor(0.01) if prior.shape is None else as_number(prior.shape, "shape"),
        "rate": 1e-4 * variance if prior.rate is None else as_number(prior.rate, "rate").expand_as(variance),
    }


def _identity(X: Tensor) -> Tensor:
    return torch.eye(X.shape[-1], dtype=X.dtype, device=X.device)


def _unseen_directions(X: Tensor) -> Tensor:
    """``[..., p, p]``, the projection onto the combinations of the columns that vanish."""
    X = X.detach() / X.detach().norm(dim=-2, keepdim=True).clamp_min(1e-300)
    _, values, vectors = torch.linalg.svd(torch.linalg.qr(pad(X, (0, 0, 0, X.shape[-1])), mode="r").R)
    return vectors.mT @ (vectors * (values <= 1e-12)[..., None])


def _rank(X: Tensor) -> Tensor:
    return X.shape[-1] - _unseen_directions(X).diagonal(dim1=-2, dim2=-1).sum(-1).round()


def _firm_where_unseen(X: Tensor, root: Tensor) -> Tensor:
    """A direction that no row sees must not be vague: a transform back to y would make its means absurd."""
    return root - 0.99 * root @ _unseen_directions(X @ root)


def _default_prior(X: Tensor, y: Tensor, working: Working) -> tuple[Tensor, Tensor, Tensor]:
    """The default mean of β, a root of its covariance, and the least-squares residual variance."""
    identity, intercept = _identity(X), working.schema.intercept
    guess = working.guess
    if guess is not None:  # pseudo-data changes at every sweep, and the prior must not
        y = guess.double().reshape(len(X), -1)
    mean, root, variance = _weak_prior(X, y, intercept, identity)
    if working.schema.classes is not None:
        return *_count_prior(X, y, intercept, identity), variance
    if guess is not None and working.readings.size is not None:
        mean, root = _count_prior(X, y, intercept, identity)
        return mean, root @ _levels_alike(working, identity), variance
    root = root if working.direct else _firm_where_unseen(X, root)
    mean, root = _with_typical_empty_levels(mean, root, working)
    if working.known_noise is not None:  # σ² will not scale it
        root = root * variance.sqrt()
    return mean, root, variance


def _levels_alike(working: Working, identity: Tensor) -> Tensor:
    """A root of the correlation that dummies have if all the levels, their reference too, have independent effects.

    It is for each factor with a level whose counts are all 0 or all at their size. Only the prior holds that effect.
    """
    schema, readings, root = working.schema, working.readings, identity.clone()
    assert readings.size is not None
    for name in schema.covariates.levels if schema.trend == "linear" and schema.intercept else ():
        own, count = slice(schema.positions[name].start, schema.positions[name].stop), len(schema.positions[name])
        dummies = working.sites.X[:, own].detach().double()
        levels = torch.column_stack([dummies, 1 - dummies.sum(1)])
        rows = torch.stack([readings.y > 0, readings.y != readings.size]).to(levels) @ levels
        alike = (root[own, own] + 1 / (1 + (count + 1) ** 0.5)) / 2**0.5
        root[own, own] = alike.where((rows == 0).any(), root[own, own])
    return root


def _with_typical_empty_levels(mean: Tensor, root: Tensor, working: Working) -> tuple[Tensor, Tensor]:
    """Give a level that no row has the rows' mean effect, with a variance of σ², whichever level is the reference."""
    raises, contrasts = (mean.new_tensor(x) for x in empty_levels(working.observations))
    if not len(raises):
        return mean, root
    unseen = torch.linalg.qr(torch.linalg.solve(root.detach(), raises.mT)).Q
    return mean - raises.mT @ (contrasts @ mean), root + raises.mT @ (unseen.mT - contrasts @ root)


def _with_given_fields(
    prior: Prior, mean: Tensor, root: Tensor, names: list[str], outcomes: tuple[int, ...]
) -> tuple[Tensor, Tensor]:
    """Replace the mean and the root by those that the caller gave."""
    p, q = mean.shape[-2:]
    if prior.beta_mean is not None:
        mean = _sized(prior.beta_mean, "beta_mean", [(), (p,), (p, *outcomes)], names).to(root.device)
        mean = (mean[:, None] if mean.ndim == 1 else mean).expand(p, q)
    if prior.beta_cov is not None:
        root = _root(_sized(prior.beta_cov, "beta_cov", [(), (p,), (p, p)], names).to(root.device))
        root = root if root.ndim == 2 else root.expand(p).diag()
    return mean, root


def _orthogonalise(X: Tensor, y: Tensor, mean: Tensor, root: Tensor) -> dict[str, Tensor]:
    """The fields of a `Regression` for β ~ N(mean, σ² root root′), after any leading dimensions.

    The prior is p more rows of the regression. A QR decomposition of all n + p gives the basis in which they are
    orthonormal, and the origin is then their least-squares fit.
    """
    identity = _identity(X).expand(*X.shape[:-2], -1, -1)
    # No result depends on the choice of `rotation` and `shift`, so they need no gradient.
    triangle = torch.linalg.qr(torch.cat([X @ root, identity], -2).detach(), mode="r").R
    rotation = torch.linalg.solve_triangular(triangle, identity, upper=True)
    basis = root @ rotation
    design = X @ basis
    residual = y - X @ mean
    shift = (design.mT @ residual).detach()
    prior_rows = torch.cat([rotation, -rotation @ shift], -1)
    return {
        "origin": (mean + basis @ shift).squeeze(-1),
        "basis": basis,
        "columns": torch.cat([design, residual - design @ shift], -1),
        "prior_gram": prior_rows.mT @ prior_rows,
        "prior_logdet": 2 * triangle.diagonal(dim1=-2, dim2=-1).abs().log().sum(-1),
    }


def _standardiser(X: Tensor, intercept: bool, identity: Tensor, mask: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """The matrix that centres and scales the columns of X, and the indicator of its intercept."""
    first = identity[0] if intercept else X.new_zeros(X.shape[-1])
    centre = mean_of_rows(X, mask) * (1 - first) * intercept
    variance, mean_square = mean_of_rows((X - centre).square(), mask), mean_of_rows(X.square(), mask)
    variance = variance.where(variance > 1e-26 * mean_square, mean_square)  # a constant column has none
    spread = variance.where(mean_square > 0, 1).sqrt()
    return (identity - first[:, None] * centre) / spread, first


def _count_prior(X: Tensor, guess: Tensor, intercept: bool, identity: Tensor) -> tuple[Tensor, Tensor]:
    """The mean of β and a root of its covariance. Under a flat prior, all zeros or separation take β to ∞."""
    standardise, first = _standardiser(X, intercept, identity)
    Z = X @ standardise
    low, high = Z.amin(0), Z.amax(0)
    # A rare class has a tiny spread, so a column with two values is measured by their distance.
    distance = (high - low).where(((low == Z) | (high == Z)).all(0) & (high > low), 1)
    deviation = _COUNT_PRIOR[0] * first + _COUNT_PRIOR[1] * (1 - first) / distance
    if intercept:
        return guess.mean(0) * first[:, None], standardise * deviation
    return _weak_prior(X, guess, intercept, identity)[0], standardise * deviation  # X itself must carry the level


def _weak_prior(
    X: Tensor, y: Tensor, intercept: bool, identity: Tensor, mask: Tensor | None = None
) -> tuple[Tensor, Tensor, Tensor]:
    """The default mean of β, a root of its covariance, and the residual variance. Rows outside any mask are 0."""
    standardise, first = _standardiser(X, intercept, identity, mask)
    Z, level = X @ standardise, mean_of_rows(y, mask) * intercept
    # Centring β at zero instead would leak a strong trend into σ², and widen every interval.
    slopes = torch.linalg.solve(Z.mT @ Z + 1e-4 * identity, Z.mT @ (y - level))
    variance = mean_of_rows((y - level - Z @ slopes).square() + 1e-28 * y.square(), mask)[..., 0, :]
    return standardise @ slopes + level * first[:, None], VAGUE * standardise, variance.where(variance > 0, 1e-24)


def _sized(value: Any, name: str, shapes: list[tuple[int, ...]], names: list[str]) -> Tensor:
    tensor = as_tensor(value, name)
    if tensor.shape not in shapes:
        raise ValueError(f"{name} has shape {list(tensor.shape)}, but the trend has {len(names)} coefficients: {names}")
    return tensor


def _root(cov: Tensor) -> Tensor:
    if cov.ndim < 2 and (cov > 0).all():
        return cov.sqrt()
    if cov.ndim == 2 and cov.shape[0] == cov.shape[1]:
        root, info = torch.linalg.cholesky_ex((cov + cov.mT) / 2)
        scale = cov.diagonal().abs().sqrt()
        if info == 0 and ((cov - cov.mT).abs() <= 1e-5 * scale * scale[:, None]).all():
            return root
    raise ValueError("beta_cov must be a positive number, a positive vector, or a symmetric positive-definite matrix")
