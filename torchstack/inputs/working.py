"""The Gaussian problem that stands in for the observations."""

from dataclasses import dataclass, replace
from typing import Self

from torch import Tensor

from .observations import Observations, Readings
from .schema import Schema, Sites


@dataclass(frozen=True)
class Working:
    """A normal value for each row, with its noise. A family makes it, and it is all that the algebra sees of y.

    Attributes:
        values: ``[n]`` or ``[n, q]``, on the model's scale.
        relative_noise: ``[n]``; a value's noise has the variance nugget × relative noise + known noise.
        known_noise: ``[n]``. It does not scale with the sill.
        guess: For pseudo-data, the first values, from which the default prior is made.
        direct: True if the values are y itself, so that nothing has to be turned back.
    """

    observations: Observations
    values: Tensor
    relative_noise: Tensor
    known_noise: Tensor | None = None
    guess: Tensor | None = None
    direct: bool = False

    @classmethod
    def of(
        cls, data: Observations, values: Tensor, known_noise: Tensor | None = None, guess: Tensor | None = None
    ) -> Self:
        """With the relative noise that the caller gave."""
        return cls(data, values, data.sites.relative_noise, known_noise, guess)

    @classmethod
    def directly(cls, data: Observations) -> Self:
        return cls(data, data.y, data.sites.relative_noise, direct=True)

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: Tensor) -> Self:
        each = {name: x[rows] for name, x in vars(self).items() if isinstance(x, Tensor | Observations)}
        return replace(self, **each)  # type: ignore[arg-type]

    @property
    def sites(self) -> Sites:
        """The observations' own, with this relative noise."""
        return replace(self.observations.sites, relative_noise=self.relative_noise)

    @property
    def schema(self) -> Schema:
        return self.observations.schema

    @property
    def readings(self) -> Readings:
        return self.observations.readings

    @property
    def pseudo(self) -> bool:
        """True if it stands in for a likelihood that is not Gaussian, and is found by iteration."""
        return self.guess is not None
