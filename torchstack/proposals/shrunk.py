"""The shrunk columns, as the likelihood sees them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..inputs import Sites
from ..runtime.tensors import snapshot
from ..terms.form import Form, Parameter
from ..trends import Block, Shrinkage
from ..trends.shrinkage import ABSENT

_MOST_LEVELS = 100  # with more, a random effect costs far less as part of the kernel


class Variances(NamedTuple):
    """Some log variances, and their derivatives in a form's values."""

    logs: Tensor
    derivatives: Tensor


class Shrunk:
    """Some blocks at the sample's sites.

    Attributes:
        columns: By label, the columns of each block that the likelihood takes as columns.
        in_kernel: The others, which are random effects with many levels.
    """

    def __init__(self, blocks: Sequence[Block], sites: Sites) -> None:
        self.sites = sites
        self.blocks: list[Block] = []
        self.in_kernel: list[Block] = []
        self.columns: dict[str, Tensor] = {}
        for block in blocks:
            self.add(block)

    def add(self, block: Block) -> None:
        self.blocks.append(block)
        if block.basis.width > _MOST_LEVELS and block.basis.labels(self.sites) is not None:
            self.in_kernel.append(block)
        else:
            self.columns[block.basis.label] = snapshot(block.basis, self.sites.X.device).over(self.sites)[0]

    def labels(self, sites: Sites) -> Tensor | None:
        """``[n, k]``, the levels under each block in the kernel."""
        found = [labels for block in self.in_kernel if (labels := block.basis.labels(sites)) is not None]
        return torch.stack(found, 1) if found else None

    def priors(self) -> dict[str, Parameter]:
        return {
            name: prior for block in self.blocks for name, (prior, _) in (block.parameters | block.optional).items()
        }

    def as_columns(self, form: Form) -> list[Block]:
        """Those of a form's blocks that are columns."""
        return [block for block in self.blocks if block.basis.label in self.columns and block.is_in(form.values)]

    def variances(self, form: Form) -> Variances | None:
        """Those of a form's columns, and then one for each block in the kernel."""
        each = [block.log_variances(form.values) for block in self.as_columns(form)]
        each += [(logs[:1], slopes[:1]) for logs, slopes in (x.log_variances(form.values) for x in self.in_kernel)]
        if not each:
            return None
        return Variances(*(self.sites.X.new_tensor(np.concatenate(parts)) for parts in zip(*each, strict=True)))

    def shrinkage(self, forms: Sequence[Form], fitted_parameters: int = 0) -> Shrinkage | None:
        """For a candidate from each form, on the host."""
        blocks = [block for block in self.blocks if any(block.is_in(form.values) for form in forms)]
        if not blocks:
            return None

        def logs(block: Block, form: Form) -> np.ndarray:
            return (
                block.log_variances(form.values)[0] if block.is_in(form.values) else np.full(block.basis.width, ABSENT)
            )

        table = np.array([np.concatenate([logs(block, form) for block in blocks]) for form in forms])
        return Shrinkage([block.basis for block in blocks], torch.from_numpy(table), fitted_parameters)


def centres(parameters: dict[str, tuple[Parameter, np.ndarray]]) -> dict[str, float]:
    """The values at which some of a block's parameters start."""
    return {name: float(prior.centre) for name, (prior, _) in parameters.items()}
