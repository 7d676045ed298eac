"""The chances of classes or grades."""

from typing import Any, NoReturn

import numpy as np
import torch
from torch import Tensor
from torch.distributions import constraints

from ..inputs import Classes
from .mixtures import Mixture

_BINS = 10


class ClassMixture(Mixture):
    """The chance of each class, along a last dimension. It is indexed like a tensor of its batch shape.

    `log_prob` takes classes as the fit did. Draws and `mode` are tensors of *codes*: the classes themselves if they are
    numbers, and otherwise their positions in `classes`. Grades have ``cdf``, ``quantiles`` and ``interval`` too.

    Example:
        >>> soil = np.where(y > y.median(), "loam", "clay")
        >>> found = ts.fit(coords, soil, family="categorical").predict(new_coords)
        >>> found.classes, found.probs.shape, found.likeliest.shape
        (['clay', 'loam'], torch.Size([5, 2]), (5,))
    """

    has_rsample = False
    support = constraints.dependent(is_discrete=True, event_dim=0)
    code: Tensor

    def __init__(self, probs: Tensor, scheme: Classes) -> None:
        self.scheme = scheme
        super().__init__(weights=probs, code=probs.new_tensor(scheme.codes))

    @property
    def classes(self) -> list[Any]:
        """In the order of `probs`."""
        return list(self.scheme.labels)

    @property
    def probs(self) -> Tensor:
        """``[*batch_shape, k]``. They sum to 1."""
        return self.weights.expand(*self.batch_shape, -1)

    @property
    def likeliest(self) -> np.ndarray:
        """The likeliest class of each element, as an array."""
        return np.array(self.classes)[self.probs.argmax(-1).cpu().numpy()]

    @property
    def mode(self) -> Tensor:
        """The code of that class."""
        return self._codes(self.probs.argmax(-1))

    def entropy(self) -> Tensor:
        """In nats: 0 where one class is sure, and log k where all are equally likely."""
        return torch.special.entr(self.probs).sum(-1)

    def _summary(self) -> tuple[Tensor, Tensor]:
        return self.probs, self.probs * (1 - self.probs)

    @property
    def mean(self) -> Tensor:
        """That of each class's indicator, which is `probs`."""
        return self.probs

    def log_prob(self, value: Any) -> Tensor:
        """The log of the chance of a class."""
        return self._at(self.probs, value).log()

    def cdf(self, value: Any) -> Tensor:
        """The chance of this grade or a lower one."""
        return self._at(self._cumulative(), value)

    def icdf(self, value: Any) -> Tensor:
        """The code of the lowest grade whose `cdf` reaches a probability."""
        return self._codes((self._cumulative()[..., :-1] < torch.as_tensor(value).to(self.probs)[..., None]).sum(-1))

    def indicators(self, y: Any, name: str = "y") -> Tensor:
        """``[..., k]``, with a 1 for each element's class."""
        positions = self.scheme.positions(y, name).to(self.probs.device)
        return (positions[..., None] == torch.arange(len(self.scheme), device=positions.device)).to(self.probs)

    def scores_by_row(self, y: Any) -> dict[str, Tensor]:
        """Brier's score sums over the classes. A grade's CRPS is its ranked probability score, in steps."""
        truth = self._truth(y)
        found = {
            "accuracy": truth.gather(-1, self.probs.argmax(-1, keepdim=True))[..., 0],
            "mean_log_density": (truth * self.probs).sum(-1).log(),
            "brier": (self.probs - truth).square().sum(-1),
        }
        return found | ({"crps": (self.probs - truth).cumsum(-1).square().sum(-1)} if self.scheme.ordered else {})

    def confusion(self, y: Any) -> Tensor:
        """``[k, k]``, the number of elements with each true class (the rows) and each likeliest one."""
        truth, likeliest = (self._truth(x).reshape(-1, len(self.scheme)) for x in (y, self.mode))
        return (truth.mT @ likeliest).round().long()

    def reliability(self, y: Any) -> np.ndarray:
        """``[3, bins]``: all the classes' chances, sorted into tenths; how often they came true; and how many."""
        chances, truth = (x.detach().flatten().cpu().numpy() for x in (self.probs, self._truth(y)))
        bins = (_BINS * chances).astype(int).clip(max=_BINS - 1)
        sums = np.stack([np.bincount(bins, x) for x in (chances, truth, np.ones(len(bins)))])
        sums = sums[:, sums[2] > 0]
        return np.r_[sums[:2] / sums[2], sums[2:]]

    def _truth(self, y: Any) -> Tensor:
        return self.indicators(y).reshape(self.probs.shape)

    def _at(self, table: Tensor, value: Any) -> Tensor:
        return (table * self.indicators(value, "the value")).sum(-1)

    def _codes(self, positions: Tensor) -> Tensor:
        return self.probs.new_tensor(self.scheme.codes)[positions]

    def _cumulative(self) -> Tensor:
        if not self.scheme.ordered:
            self._moments()
        return self.probs.cumsum(-1).clamp_max(1)

    def _moments(self) -> NoReturn:
        raise ValueError("classes have no order or size, and so no quantiles or thresholds; use probs")

    def _below(self, value: Tensor, at_most: Tensor) -> Tensor:
        return at_most - self._at(self.probs, value)

    def _draw(self, *parameters: Tensor) -> Tensor:
        return parameters[0]
