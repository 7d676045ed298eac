"""A stack as the last layer of a network."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import reduce
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from ..api import Stack, make_job
from ..candidates import ConjugateGP, fixed_sills, list_candidates
from ..conjugate import Prior
from ..distributions import Mixture, in_type
from ..families import check_sills, find_family, gaussian_or_count_families, read_options, read_outcome
from ..findings import Finding, refuse_or_warn, warn
from ..inputs import FEWEST_SITES, Observations, Request, data_findings, find_device, read_mask
from ..runtime.batching import showing
from ..runtime.modes import full_precision, recording_gradients
from ..runtime.tensors import map_tensors, snapshot
from ..solvers import Solver
from ..stacking import plan
from ..storage import from_bytes, to_bytes
from .minibatches import held_out_loss, with_minibatch_prior
from .saved_bytes import SavedBytes

_FEWEST_UNSEEN = 10
_IDLE_BATCHES = 3  # in a row; the last ones of training and of validation make two


class StackHead(nn.Module):
    """A stack whose covariates are a network's features. Train with `loss`, call `condition`, then predict.

    It computes in float64, and its results have the type to which torch would promote its input.

    Args:
        candidates: As in `torchstack.fit`. They become submodules, and train if they require gradients.
        family: "gaussian", "lognormal", "boxcox" or "logit"; or, for candidates with ``sill=``, "poisson", "binomial"
            or "negbin".
        bounds: As in `fit`.
        prior: As in `fit`. By default, fewer than about twice as many rows as features get a ridge prior.
        solver: As in `fit`.
        lonlat: As in `fit`.

    Attributes:
        stack: The `Stack` from the last `condition`, or None. It is part of the ``state_dict``.

    Example:
        >>> head = ts.nn.StackHead(candidates)
        >>> head.loss(coords, y, X.clone().requires_grad_()).backward()
        >>> head.condition(coords, y, X)(new_coords, new_X).mean.shape
        torch.Size([5])
    """

    def __init__(
        self,
        candidates: Iterable[ConjugateGP],
        *,
        family: str = "gaussian",
        bounds: tuple[float, float] | None = None,
        prior: Prior | None = None,
        solver: Solver | None = None,
        lonlat: bool | None = None,
    ) -> None:
        super().__init__()
        kind = find_family(family)
        if kind.iterated and not kind.counts:
            raise ValueError(
                f"family={family!r} is fitted by an iteration that has no gradient, so StackHead takes only "
                f"{gaussian_or_count_families()}; pass trained features to torchstack.fit instead"
            )
        read_options(kind, bounds)
        self.bounds = bounds
        self.candidates = list_candidates(candidates)
        check_sills(kind, self.candidates)
        self.family, self.prior, self.solver, self.lonlat = family, prior, solver, lonlat
        self.stack: Stack | None = None
        self._idle = 0
        self._given = {name: x.detach().clone() for name, x in self.state_dict().items() if name != "_extra_state"}

    def reset_parameters(self) -> None:
        """Give the candidates the values that they came with, as after ``to_empty``, and forget any stack."""
        self.load_state_dict(self._given, strict=False)
        self.stack = None

    @torch.compiler.disable  # tracing the fit breaks the graph dozens of times, and gains nothing
    @full_precision()
    def loss(self, coords: Any, y: Any, features: Any = None, *, trials: Any = None, exposure: Any = None) -> Tensor:
        """Minus the mean stacked log density of each row of a minibatch, given its other rows.

        One or two rows are too few to predict each other. They give 0, with a zero gradient for every input.

        Args:
            coords: ``[n, d]``.
            y: ``[n]``, or ``[n, q]``.
            features: ``[n, p]``.
            trials: ``[n]`` or a number, for a binomial outcome.
            exposure: Likewise, for a Poisson or negative binomial one.
        """
        request = self._request(coords, y, features, trials, exposure)
        family, data = read_outcome(request, fewest_sites=1)
        self._idle = self._idle + 1 if len(data.y) < FEWEST_SITES else 0
        if self._idle == _IDLE_BATCHES:
            warn(Finding("tiny minibatches", fewest=FEWEST_SITES))
        # DistributedDataParallel waits for a gradient of every parameter, even of a candidate without weight.
        trained = [x for x in (data.sites.coords, data.sites.X, data.y, *self.parameters()) if x.requires_grad]
        loss = torch.cat([data.y.new_zeros(0), *(x.flatten()[:0].to(data.y) for x in trained)]).sum()
        if not self._idle:
            loss = loss + held_out_loss(request, family, data)
        return loss.to(_result_type(coords, y, features))

    @torch.compiler.disable
    @full_precision()
    @recording_gradients(False)
    def condition(
        self, coords: Any, y: Any, features: Any = None, *, trials: Any = None, exposure: Any = None, unseen: Any = None
    ) -> Self:
        """Fit the `stack` to these rows, without gradients. Call it again after any further training.

        Args:
            coords: ``[n, d]``.
            y: ``[n]``, or ``[n, q]``.
            features: ``[n, p]``.
            trials: As in `loss`.
            exposure: As in `loss`.
            unseen: ``[n]``, True for the rows that training never saw. They alone then set the weights and the sill,
                while all rows make the map. Without it, a network that has overfitted gives narrow intervals.
        """
        request = self._request(coords, y, features, trials, exposure)
        family, data = read_outcome(request)
        unseen = self._read_unseen(unseen, data)
        job = make_job(with_minibatch_prior(request, family, data), family, data)
        fit_model = plan(replace(job, unseen=unseen))
        refuse_or_warn(*data_findings(family.start(job.data), covariates=False))
        with showing(None):
            self.stack = Stack(fit_model())
        return self

    @torch.compiler.disable
    def forward(
        self, coords: Any, features: Any = None, *, target: str = "outcome", trials: Any = None, exposure: Any = None
    ) -> Mixture:
        """`Stack.predict`, with gradients in ``coords`` [m, d] and ``features`` [m, p]."""
        if self.stack is None:
            raise RuntimeError(
                "the head has no data yet; call condition(coords, y, features), or load a state_dict that was saved "
                "after that. A checkpoint from weight averaging (SWA or EMA) has none, so condition after loading it"
            )
        with recording_gradients(torch.is_grad_enabled()):  # so that the factors are kept between calls
            prediction = self.stack.predict(coords, features, target=target, trials=trials, exposure=exposure)
        prediction = snapshot(prediction, find_device(None, coords, features, self.stack.weights))
        return in_type(prediction, _result_type(coords, features))

    @property
    def _device(self) -> torch.device:
        return self.candidates[0].raw_noise_ratio.device

    def _request(self, coords: Any, y: Any, features: Any, trials: Any, exposure: Any) -> Request:
        device = find_device(None, coords, y, features, self.candidates[0].raw_noise_ratio)
        options: dict[str, Any] = {
            name: getattr(self, name) for name in ("family", "bounds", "prior", "solver", "lonlat")
        }
        options |= {"trials": trials, "exposure": exposure, "trend": "linear", "folds": "loo", "local_sill": False}
        return Request(coords=coords, y=y, X=features, candidates=self.candidates, device=device, **options)

    def _read_unseen(self, unseen: Any, data: Observations) -> Tensor | None:
        if unseen is None:
            return None
        if data.y.ndim > 1 or fixed_sills(self.candidates) is not None:
            cause = "several outcomes" if data.y.ndim > 1 else "candidates with sill="
            raise ValueError(f"unseen= cannot set the sill of {cause}; condition on the unseen rows alone")
        if np.ndim(unseen) == 1 and len(unseen) != len(data.y):
            raise ValueError(f"unseen has {len(unseen)} rows, but coords has {len(data.y)}; pass a mask, not positions")
        mask = read_mask(unseen, "unseen", data.sites.coords, "pass a mask, not positions")
        if mask.sum() < _FEWEST_UNSEEN:
            raise ValueError(f"unseen marks {int(mask.sum())} rows, but the sill needs at least {_FEWEST_UNSEEN}")
        return mask

    def get_extra_state(self) -> Tensor:
        """The stack's file, as bytes. A buffer would need its size in advance, and DDP would copy it between ranks."""
        content = b"" if self.stack is None else to_bytes(self.stack.model)
        return SavedBytes.of(content, self._device)

    @recording_gradients(False)
    def set_extra_state(self, state: Tensor) -> None:
        """What ``load_state_dict`` calls. It comes before the candidates are loaded, so they may still be on meta."""
        if state.is_meta or not len(state):
            self.stack = None
            return
        device = state.device if self._device.type == "meta" else self._device
        models = map_tensors(
            self.candidates, lambda x: torch.zeros_like(x, device=device) if x.is_meta else x.detach().clone()
        )
        self.stack = Stack(from_bytes(state.cpu().numpy().tobytes(), "the head's state", device, models))

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_given" not in state:
            from ..legacy.pickles import complete_head

            state = complete_head(state)
        super().__setstate__(state)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """The stack follows the module to a device. It stays in float64, which coordinates in metres need."""
        super()._apply(fn, recurse)
        if self._device.type == "meta":  # which holds no values
            self.stack = None
        elif self.stack is not None and self.stack.weights.device != self._device:
            with recording_gradients(False):
                self.stack = self.stack.to(self._device)
        return self


def _result_type(*inputs: Any) -> torch.dtype:
    types = [x.dtype for x in inputs if isinstance(x, Tensor) and x.is_floating_point()]
    return reduce(torch.promote_types, types) if types else torch.float64
