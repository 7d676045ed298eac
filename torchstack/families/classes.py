"""What classes and grades share: a reading says only in which region its noisy signal lies."""

from dataclasses import dataclass
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from ..conjugate import Components
from ..distributions import ClassMixture, Mixture
from ..findings import Finding
from ..inputs import Classes, Observations, Readings, Request, Working, row_findings
from .base import Efforts, Family, add_noise


@dataclass(frozen=True)
class Classifying(Family):
    """The nugget is all the noise, so a map is as patchy as the data shows. A response is the chance of each class."""

    ordered: ClassVar[bool]
    iterated = needs_sill = discrete = bounded = True
    classes: Classes

    @classmethod
    def find_classes(cls, given: Request) -> Classes:
        if given.gaps or given.method == "means":
            option = "gaps=True" if given.gaps else 'method="means"'
            raise ValueError(f"family={cls.name!r} has one class in each row and no mean, so it cannot take {option}")
        return Classes.learn(given.y, cls.name, cls.ordered)

    @classmethod
    def of(cls, readings: Readings, labels: Any = (), **settings: Any) -> Self:
        return cls(Classes(tuple(labels), cls.ordered), **settings)

    @classmethod
    def for_data(cls, data: Observations) -> Self:
        data.refuse_averages(
            f"family={cls.name!r}", "a class belongs to a point, so give those, with any depth in coords"
        )
        assert data.schema.classes is not None
        return cls(data.schema.classes)

    @property
    def settings(self) -> dict[str, Any]:
        return {"labels": self.classes.labels}

    def describe_settings(self) -> str:
        return f", with {len(self.classes)} {'grades' if self.ordered else 'classes'}"

    def findings(self, working: Working, covariates: bool = True) -> list[Finding]:
        return row_findings(working.observations, covariates)

    def sill_unit(self, working: Working) -> float:
        return 1

    def frequencies(self, y: Tensor) -> Tensor:
        """Half a row more of each class keeps them above 0."""
        counts = self.classes.positions(y).bincount(minlength=len(self.classes)).to(y) + 0.5
        return counts / counts.sum()

    def chances(self, loc: Tensor, scale: Tensor) -> Tensor:
        """``[..., k]``, for a normal noisy signal."""
        raise NotImplementedError

    def position(self, noisy: Tensor) -> Tensor:
        """That of the class which a noisy signal gives."""
        raise NotImplementedError

    def each_chances(self, noisy: Components) -> Tensor:
        """``[m, C, k]``."""
        return self.chances(noisy.loc, noisy.scale)

    def outcome(self, noisy: Components, weights: Tensor, rows: Efforts | None = None) -> Mixture:
        return ClassMixture(weights @ self.each_chances(noisy), self.classes)

    def each(self, noisy: Components, readings: Readings) -> Mixture:
        return ClassMixture(self.each_chances(noisy), self.classes)

    def stored_outcome(self, noisy: Components, weights: Tensor, rows: Efforts) -> Mixture:
        return ClassMixture(weights, self.classes)

    def response(self, signal: Components, weights: Tensor) -> Mixture:
        return self.outcome(signal.noisy(), weights)

    def mean_outcome(self, signal: Tensor, nugget: Tensor) -> Tensor:
        return self.chances(signal, nugget.sqrt().clamp_min(1e-6))

    def draw_outcome(self, signal: Tensor, nugget: Tensor, generator: torch.Generator, rows: Efforts) -> Tensor:
        return signal.new_tensor(self.classes.codes)[self.position(add_noise(signal, nugget, generator))]
