"""A stack as a BoTorch model, for Bayesian optimisation and active learning. It needs the ``botorch`` extra."""

from typing import Any

import torch
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from linear_operator import to_linear_operator
from torch import Tensor

from .api import Stack
from .runtime.extras import needs_extra

with needs_extra("botorch", "botorch"):
    from botorch.models.model import Model
    from botorch.posteriors import GPyTorchPosterior, Posterior

__all__ = ["StackModel"]


class StackModel(Model):
    """BoTorch's acquisition functions see the normal that has the mean and the covariance of `Stack.posterior`.

    Their points have the fit's coordinates, then its time if it has one, and then its covariates, all as numbers. The
    values are on the model's scale, which rises with y: for a lognormal fit, give ``best_f`` as a logarithm.

    Example:
        >>> from botorch.acquisition import LogExpectedImprovement
        >>> improvement = LogExpectedImprovement(ts.botorch.StackModel(stack), best_f=y.max())
        >>> improvement(torch.cat([new_coords, new_X], 1)[:, None]).shape
        torch.Size([5])
    """

    def __init__(self, stack: Stack) -> None:
        super().__init__()
        if not isinstance(stack, Stack):
            raise TypeError(f"stack must come from torchstack.fit; got {type(stack).__name__}")
        schema = stack.data.schema
        if schema.covariates.levels or (schema.clock is not None and schema.clock.unit):
            raise ValueError("BoTorch's points are numbers, but the fit has classes or dates; fit it on numbers")
        self.stack = stack

    @property
    def num_outputs(self) -> int:
        """The number of outcomes."""
        return self.stack.data.y[0].numel()

    @property
    def batch_shape(self) -> torch.Size:
        """It is one model, and no batch of them."""
        return torch.Size()

    def _columns(self, X: Tensor) -> dict[str, Any]:
        schema = self.stack.data.schema
        widths = [len(schema.coords.names), int(schema.clock is not None), len(schema.covariates.names)]
        if X.shape[-1] != sum(widths):
            parts = "{} coordinates, {} times and {} covariates".format(*widths)
            raise ValueError(f"the points have {X.shape[-1]} columns, but the fit has {parts}")
        coords, time, covariates = X.split(widths, -1)
        return {"coords": coords, "X": covariates if widths[2] else None, "time": time[..., 0] if widths[1] else None}

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: Any = None,
    ) -> Posterior:
        """At ``[..., m, columns]`` points: of the signal, or with `observation_noise` of a Gaussian outcome."""
        if not isinstance(observation_noise, bool):
            raise ValueError("observation_noise must be True or False, since the stack has its own nugget")
        joint = self.stack.posterior(**self._columns(X), target="outcome" if observation_noise else "signal")
        positions = torch.arange(joint.event_shape.numel(), device=joint.loc.device).view(-1, self.num_outputs)
        positions = positions if output_indices is None else positions[:, output_indices]
        mean = joint.mean.flatten(-len(joint.event_shape))[..., positions].to(X)
        covariance = joint.covariance_matrix[..., positions.view(-1, 1), positions.view(-1)].to(X)
        if positions.shape[1] == 1:
            found = GPyTorchPosterior(MultivariateNormal(mean[..., 0], to_linear_operator(covariance)))
        else:
            found = GPyTorchPosterior(MultitaskMultivariateNormal(mean, to_linear_operator(covariance)))
        return found if posterior_transform is None else posterior_transform(found)

    def condition_on_observations(self, X: Tensor, Y: Tensor, **keywords: Any) -> "StackModel":
        """A new model, by `Stack.update`, from ``[k, columns]`` points and their ``[k, outcomes]`` readings of y."""
        if X.ndim != 2 or Y.ndim != 2:
            raise ValueError("a stack takes one set of readings at a time, so it has no fantasies; pass [k, columns]")
        return StackModel(self.stack.update(y=Y, **self._columns(X), **keywords))
