"""A scikit-learn regressor and classifier."""

from collections.abc import Iterator, Sequence
from typing import Any, Self

import narwhals.stable.v2 as nw
import numpy as np
import torch

from .api import fit
from .inputs import check_alignment, check_option, fill_gaps, refuse_classes
from .runtime.extras import needs_extra
from .weights import Optimizer

with needs_extra("sklearn", "scikit-learn"):
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
    from sklearn.metrics import accuracy_score, r2_score
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_is_fitted, validate_data

__all__ = ["StackClassifier", "StackRegressor"]

_OF_CLASSES = "categorical", "ordinal"


class _Estimator(BaseEstimator):
    """What both do with ``X``."""

    coords: Sequence[int | str] | None
    progress: bool | None

    def _fit(self, frame: Any, X: np.ndarray, y: Any, each: dict[str, Any]) -> Self:
        """`frame` is X as it was given, and `each` has the keywords of the rows."""
        for name in ("terms", "varying"):
            if isinstance(getattr(self, name), Iterator):
                raise TypeError(f"{name} must be a list, since a second fit would find an iterator empty")
        frame = nw.from_native(frame, pass_through=True)
        names = list(getattr(self, "feature_names_in_", []))
        given = range(min(2, X.shape[1])) if self.coords is None else self.coords
        wanted = np.atleast_1d(np.array(given, object)).tolist()  # NumPy's and pandas' own kinds become plain ones
        columns: list[Any] = [names.index(column) if column in names else column for column in wanted]
        if len(set(columns)) < len(columns) or not set(columns) <= set(range(X.shape[1])):
            raise ValueError(
                f"coords must be distinct columns of X, from {names or list(range(X.shape[1]))}; got {wanted}"
            )
        self.coord_columns_ = columns = [int(column) for column in columns]
        options = {name: value for name, value in self.get_params(deep=False).items() if name != "coords"}
        others = [j for j in range(X.shape[1]) if j not in columns]

        def select(some: list[int]) -> Any:
            """With any names and categories, by which `fit` notices degrees, and terms find their columns."""
            if not (some and isinstance(frame, nw.DataFrame)):
                return X[:, some]
            own = frame[:, some]
            classes = [name for name, kind in own.schema.items() if kind in (nw.Categorical, nw.Enum)]
            if not (names or classes):
                return X[:, some]
            return own.with_columns(nw.exclude(classes).cast(nw.Float64)).to_native()

        coords, covariates = select(columns), select(others)
        self.stack_ = fit(coords, y, covariates, **each, **options)
        return self

    def _predict(self, X: Any, each: dict[str, Any]) -> Any:
        check_is_fitted(self)
        check_alignment(X=X, **each)
        X, columns = validate_data(self, X, reset=False), self.coord_columns_
        return self.stack_.predict(X[:, columns], np.delete(X, columns, 1), **each, progress=self.progress)


class StackRegressor(RegressorMixin, _Estimator):
    """`torchstack.fit` as an estimator. Its numeric ``X`` [n, columns] holds the coordinates and the covariates.

    A frame's categorical columns, whose levels must be numbers, are factors.

    What belongs to each row goes to `fit`, `predict` and `score` as a keyword, which metadata routing can pass.

    Args:
        coords: The positions or names of the coordinate columns; by default the first two. The others are
            covariates.
        terms: As in `torchstack.fit`. A position counts among the covariates, without the coordinates.
        varying: Likewise.
        family: This and the remaining arguments are those of `torchstack.fit`.

    Attributes:
        stack_: The fitted `Stack`.

    Example:
        >>> model = ts.sklearn.StackRegressor(candidates=candidates).fit(np.hstack([coords, X]), y)
        >>> mean, deviation = model.predict(np.hstack([new_coords, new_X]), return_std=True)
    """

    def __init__(
        self,
        *,
        coords: Sequence[int | str] | None = None,
        family: str = "gaussian",
        bounds: tuple[float, float] | None = None,
        gaps: bool = False,
        spatial: bool = True,
        trend: str | None = None,
        varying: Any = None,
        terms: Any = None,
        candidates: Any = None,
        prior: Any = None,
        intercept: bool = True,
        method: str = "densities",
        optimizer: Optimizer | None = None,
        folds: Any = None,
        local_sill: bool | None = None,
        solver: Any = None,
        lonlat: bool | None = None,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
        seed: int = 0,
        progress: bool | None = None,
    ) -> None:
        self.coords = coords
        self.family = family
        self.bounds = bounds
        self.gaps = gaps
        self.spatial = spatial
        self.trend = trend
        self.varying = varying
        self.terms = terms
        self.candidates = candidates
        self.prior = prior
        self.intercept = intercept
        self.method = method
        self.optimizer = optimizer
        self.folds = folds
        self.local_sill = local_sill
        self.solver = solver
        self.lonlat = lonlat
        self.device = device
        self.dtype = dtype
        self.seed = seed
        self.progress = progress

    def __setstate__(self, state: dict[str, Any]) -> None:
        """An argument that a pickle lacks takes its default."""
        super().__setstate__(vars(StackRegressor()) | state)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = self.gaps
        return tags

    @torch.no_grad()
    def fit(
        self,
        X: Any,
        y: Any,
        *,
        time: Any = None,
        depth: Any = None,
        trials: Any = None,
        exposure: Any = None,
        censored: Any = None,
        relative_noise: Any = None,
    ) -> Self:
        """Fit to ``X`` [n, columns] and ``y`` [n] or [n, q]. The keywords are those of `torchstack.fit`."""
        each = {"time": time, "depth": depth, "trials": trials, "exposure": exposure, "censored": censored}
        each["relative_noise"] = relative_noise
        check_alignment(X=X, y=y, **each)
        if self.family in _OF_CLASSES:
            raise ValueError(f"family={self.family!r} predicts classes; use StackClassifier")
        if self.family != "binomial":
            refuse_classes(y)
        given = X
        if self.gaps or np.shape(np.asarray(y))[1:] > (1,):  # `fit` checks several outcomes, which may have gaps
            X = validate_data(self, X, ensure_min_samples=3)
        else:
            X, y = validate_data(self, X, y, y_numeric=True, ensure_min_samples=3)
        return self._fit(given, X, y, each)

    @torch.no_grad()
    def predict(
        self,
        X: Any,
        return_std: bool = False,
        *,
        time: Any = None,
        depth: Any = None,
        trials: Any = None,
        exposure: Any = None,
        relative_noise: Any = None,
    ) -> np.ndarray | tuple[np.ndarray, np.ndarray]:
        """The outcome's predictive mean, ``[m]`` or ``[m, q]``, and with `return_std` its standard deviation too."""
        each = {"time": time, "depth": depth, "trials": trials, "exposure": exposure, "relative_noise": relative_noise}
        prediction = self._predict(X, each)
        mean = prediction.mean.cpu().numpy()
        return (mean, prediction.stddev.cpu().numpy()) if return_std else mean

    def score(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        *,
        time: Any = None,
        depth: Any = None,
        trials: Any = None,
        exposure: Any = None,
        relative_noise: Any = None,
    ) -> float:
        """R² of the predictions with these keywords. With `gaps`, each outcome counts where it was measured."""
        mean = self.predict(X, time=time, depth=depth, trials=trials, exposure=exposure, relative_noise=relative_noise)
        if not self.gaps:
            return r2_score(y, mean, sample_weight=sample_weight)
        filled, measured = fill_gaps(y)
        weights = measured.numpy().T * (1 if sample_weight is None else np.asarray(sample_weight))
        each = zip(np.asarray(filled, float).T, np.transpose(mean), weights, strict=True)
        return float(np.mean([r2_score(truth, found, sample_weight=own) for truth, found, own in each]))


class StackClassifier(ClassifierMixin, _Estimator):
    """As `StackRegressor`, for classes or grades.

    Args:
        family: "categorical", or "ordinal" for grades that are numbers. scikit-learn's own tools recode text in
            alphabetical order, so text grades are refused.

    Attributes:
        classes_: In sorted order, as the columns of `predict_proba` are.
        stack_: The fitted `Stack`.

    Example:
        >>> model = ts.sklearn.StackClassifier().fit(np.hstack([coords, X]), np.where(y > 1, "loam", "clay"))
        >>> model.predict_proba(np.hstack([new_coords, new_X])).shape
        (5, 2)
    """

    def __init__(
        self,
        *,
        coords: Sequence[int | str] | None = None,
        family: str = "categorical",
        spatial: bool = True,
        trend: str | None = None,
        varying: Any = None,
        terms: Any = None,
        candidates: Any = None,
        prior: Any = None,
        intercept: bool = True,
        optimizer: Optimizer | None = None,
        folds: Any = None,
        solver: Any = None,
        lonlat: bool | None = None,
        device: torch.device | str | None = None,
        seed: int = 0,
        progress: bool | None = None,
    ) -> None:
        self.coords = coords
        self.family = family
        self.spatial = spatial
        self.trend = trend
        self.varying = varying
        self.terms = terms
        self.candidates = candidates
        self.prior = prior
        self.intercept = intercept
        self.optimizer = optimizer
        self.folds = folds
        self.solver = solver
        self.lonlat = lonlat
        self.device = device
        self.seed = seed
        self.progress = progress

    @torch.no_grad()
    def fit(self, X: Any, y: Any, *, time: Any = None, relative_noise: Any = None) -> Self:
        """Fit to ``X`` [n, columns] and ``y`` [n]. The keywords are those of `torchstack.fit`."""
        check_option(self.family, "family", _OF_CLASSES)
        each = {"time": time, "relative_noise": relative_noise}
        check_alignment(X=X, y=y, **each)
        numbers, labels = validate_data(self, X, y, ensure_min_samples=3)
        check_classification_targets(labels)
        self.classes_ = np.unique(labels)
        if self.family == "ordinal" and isinstance(self.classes_[0], str):
            raise ValueError("scikit-learn sorts text by the alphabet; pass grades as numbers, such as y.cat.codes")
        return self._fit(X, numbers, labels, each)

    @torch.no_grad()
    def predict_proba(self, X: Any, *, time: Any = None, relative_noise: Any = None) -> np.ndarray:
        """``[m, classes]``, in the order of `classes_`."""
        prediction = self._predict(X, {"time": time, "relative_noise": relative_noise})
        return prediction.probs.cpu()[:, prediction.scheme.positions(self.classes_)].numpy()

    def predict(self, X: Any, *, time: Any = None, relative_noise: Any = None) -> np.ndarray:
        """The likeliest class."""
        likeliest = self.predict_proba(X, time=time, relative_noise=relative_noise).argmax(1)
        return self.classes_[likeliest]

    def score(
        self, X: Any, y: Any, sample_weight: Any = None, *, time: Any = None, relative_noise: Any = None
    ) -> float:
        """The accuracy of the predictions with these keywords."""
        return accuracy_score(y, self.predict(X, time=time, relative_noise=relative_noise), sample_weight=sample_weight)
