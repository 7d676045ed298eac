"""A scikit-learn regressor."""

from collections.abc import Iterator, Sequence
from typing import Any, Self

import narwhals.stable.v2 as nw
import numpy as np
import torch

from .fitting import fit
from .inputs import check_alignment
from .runtime.extras import needs_extra

with needs_extra("sklearn", "scikit-learn"):
    from sklearn.base import BaseEstimator, RegressorMixin
    from sklearn.utils.validation import check_is_fitted, validate_data

__all__ = ["StackRegressor"]


class StackRegressor(RegressorMixin, BaseEstimator):
    """`torchstack.fit` as an estimator. Its numeric ``X`` [n, columns] holds the coordinates and the covariates.

    Args:
        coords: The positions or names of the coordinate columns; by default the first two. The others are
            covariates.
        terms: As in `torchstack.fit`. A position counts among the covariates, without the coordinates.
        family: This and the remaining arguments are those of `torchstack.fit`.

    Attributes:
        stack_: The fitted `Stack`.

    Example:
        >>> model = ts.sklearn.StackRegressor(candidates=candidates).fit(np.hstack([coords, X]), y)
        >>> mean, deviation = model.predict(np.hstack([new_coords, new_X]), return_std=True)
    """

    local_sill: bool | None = None  # for pickles that lack them
    family = "gaussian"
    bounds: tuple[float, float] | None = None
    terms = None
    trend: str | None = None

    def __init__(
        self,
        *,
        coords: Sequence[int | str] | None = None,
        family: str = "gaussian",
        bounds: tuple[float, float] | None = None,
        trend: str | None = None,
        terms: Any = None,
        candidates: Any = None,
        prior: Any = None,
        intercept: bool = True,
        method: str = "densities",
        folds: Any = None,
        local_sill: bool | None = None,
        solver: Any = None,
        lonlat: bool = False,
        device: torch.device | str | None = None,
        seed: int = 0,
    ) -> None:
        self.coords = coords
        self.family = family
        self.bounds = bounds
        self.trend = trend
        self.terms = terms
        self.candidates = candidates
        self.prior = prior
        self.intercept = intercept
        self.method = method
        self.folds = folds
        self.local_sill = local_sill
        self.solver = solver
        self.lonlat = lonlat
        self.device = device
        self.seed = seed

    @torch.no_grad()
    def fit(self, X: Any, y: Any, *, trials: Any = None, exposure: Any = None, censored: Any = None) -> Self:
        """Fit to ``X`` [n, columns] and ``y`` [n]. The keywords are those of `torchstack.fit`."""
        if isinstance(self.terms, Iterator):
            raise TypeError("terms must be a list, since a second fit would find an iterator empty")
        each = {"trials": trials, "exposure": exposure, "censored": censored}
        check_alignment(X=X, y=y, **each)
        frame = nw.from_native(X, pass_through=True)
        X, y = validate_data(self, X, y, y_numeric=True, ensure_min_samples=3)
        names = list(getattr(self, "feature_names_in_", []))
        wanted = range(min(2, X.shape[1])) if self.coords is None else self.coords
        columns: list[Any] = [names.index(column) if column in names else column for column in wanted]
        if len(set(columns)) < len(columns) or not set(columns) <= set(range(X.shape[1])):
            raise ValueError(
                f"coords must be distinct columns of X, from {names or list(range(X.shape[1]))}; got {wanted}"
            )
        self.coord_columns_ = columns
        options = {name: value for name, value in self.get_params(deep=False).items() if name != "coords"}
        others = [j for j in range(X.shape[1]) if j not in columns]

        def select(some: list[int], keep_names: bool) -> Any:
            if keep_names and names and some and isinstance(frame, nw.DataFrame):
                return frame[:, some].select(nw.all().cast(nw.Float64)).to_native()
            return X[:, some]

        # By their names `fit` notices degrees and their order, and terms find their columns.
        coords, covariates = select(columns, True), select(others, bool(self.terms or self.trend))
        self.stack_ = fit(coords, y, covariates, **each, **options)
        return self

    @torch.no_grad()
    def predict(
        self, X: Any, return_std: bool = False, *, trials: Any = None, exposure: Any = None
    ) -> np.ndarray | tuple[np.ndarray, np.ndarray]:
        """The predictive mean ``[m]`` of the outcome, and with `return_std` its standard deviation too."""
        check_is_fitted(self)
        check_alignment(X=X, trials=trials, exposure=exposure)
        X, columns = validate_data(self, X, reset=False), self.coord_columns_
        prediction = self.stack_.predict(X[:, columns], np.delete(X, columns, 1), trials=trials, exposure=exposure)
        mean = prediction.mean.cpu().numpy()
        return (mean, prediction.stddev.cpu().numpy()) if return_std else mean
