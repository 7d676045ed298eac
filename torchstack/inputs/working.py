"""The Gaussian problem that stands in for the observations."""

from dataclasses import dataclass, replace
from typing import Self

from torch import Tensor

from .observations import Observations, Readings
from .schema import Schema
from .sites import Sites


@dataclass(frozen=True)
class Working:
    """A normal value for each row, with its noise. A family makes it, and it is all that the algebra sees of y.

    Attributes:
        values: ``[n]`` or ``[n, q]``, on the model's scale.
        relative_noise: ``[n]``; a value's noise has the variance nugget × relative noise + known noise.
        known_noise: In the shape of the values. It does not scale with the sill.
        guess: For pseudo-data, the first values, from which the default prior is made.
        direct: True if the values are y itself, so that nothing has to be turned back.
        linearised: The observations' sites, with the shares or the nodes that the algebra is to use.
        offset: A known part of the values, which linearising a link leaves.
    """

    observations: Observations
    values: Tensor
    relative_noise: Tensor
    known_noise: Tensor | None = None
    guess: Tensor | None = None
    direct: bool = False
    linearised: Sites | None = None
    offset: Tensor | None = None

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
        each = {name: x[rows] for name, x in vars(self).items() if isinstance(x, Tensor | Observations | Sites)}
        return replace(self, **each)  # type: ignore[arg-type]

    @property
    def sites(self) -> Sites:
        """The observations' own, with this relative noise."""
        sites = self.observations.sites if self.linearised is None else self.linearised
        return replace(sites, relative_noise=self.relative_noise)

    @property
    def explained(self) -> Tensor:
        """The part of the values that the trend, the field and the noise must explain."""
        return self.values if self.offset is None else self.values - self.offset

    @property
    def has_own_noises(self) -> bool:
        """True if each of several outcomes has known noise of its own, and so needs its own factorisation."""
        return self.known_noise is not None and self.known_noise.ndim > 1

    def apart(self) -> list[Self]:
        """One for each outcome."""
        if self.values.ndim == 1:
            return [self]
        wide = {name: x.unbind(1) for name, x in vars(self).items() if isinstance(x, Tensor) and x.ndim > 1}
        each = (dict(zip(wide, own, strict=True)) for own in zip(*wide.values(), strict=True))
        return [replace(self, **own) for own in each]

    def at_points(self) -> Self:
        """With a row for each piece, which has its reading's value."""
        data = self.observations
        if data.sites.support is None:
            return self
        bare = replace(self, observations=replace(data, sites=replace(data.sites, support=None)), linearised=None)
        found = bare[data.sites.support.owner]
        return replace(found, observations=replace(found.observations, sites=data.sites.points))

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
