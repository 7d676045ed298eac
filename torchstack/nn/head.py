"""A stack as the last layer of a network."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import reduce
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from ..api import Stack
from ..candidates import ConjugateGP, as_candidates, list_candidates
from ..conjugate import Prior
from ..distributions import Mixture, in_type
from ..families import check_sills, check_takes, find_family, gaussian_or_count_families, read_options, read_outcome
from ..findings import Finding, warn
from ..inputs import FEWEST_SITES, Observations, Request, check_option, find_device, read_mask
from ..kernels import log_prior
from ..runtime.batching import showing
from ..runtime.modes import full_precision, recording_gradients
from ..runtime.tensors import leaves_behind, map_tensors, snapshot
from ..solvers import Solver
from ..storage import from_bytes, to_bytes
from .conditioning import FEWEST_UNSEEN, fit_features
from .holdout import Holdout
from .minibatches import held_out_loss
from .saved_bytes import SavedBytes

_IDLE_BATCHES = 3  # in a row; the last ones of training and of validation make two


class StackHead(nn.Module):
    """A stack whose covariates are a network's features. Train with `loss`, call `condition`, then predict.

    It computes in float64, and its results have the type to which torch would promote its input.

    Args:
        candidates: They become submodules, and train if they require gradients. By default `loss` uses a grid that
            follows the extent of each minibatch, and `condition` proposes its own, as `fit` does.
        family: "gaussian", "lognormal", "boxcox" or "logit"; or "poisson", "binomial" or "negbin", for which any
            candidates need ``sill=``.
        local_sill: As in `fit`, for `condition`.
        holdout: The share of the places that training leaves alone, up to a thousand of them. They set the width of
            the intervals. With 0, pass ``unseen=`` to `condition`.
        keep_data: Whether the ``state_dict`` holds the conditioned stack, and so every site and reading.
        bounds: As in `fit`.
        prior: As in `fit`. By default, fewer than about twice as many rows as features get a ridge prior.
        solver: As in `fit`.
        lonlat: As in `fit`.

    Attributes:
        stack: The `Stack` from the last `condition`, or None.

    Example:
        >>> head = ts.nn.StackHead()
        >>> head.loss(coords, y, X.clone().requires_grad_()).backward()
        >>> head.condition(coords, y, X)(new_coords, new_X).mean.shape
        torch.Size([5])
    """

    def __init__(
        self,
        candidates: Iterable[ConjugateGP] | None = None,
        *,
        family: str = "gaussian",
        local_sill: bool | None = None,
        holdout: float = 0.2,
        keep_data: bool = False,
        bounds: tuple[float, float] | None = None,
        prior: Prior | None = None,
        solver: Solver | None = None,
        lonlat: bool | None = None,
    ) -> None:
        super().__init__()
        kind = find_family(family)
        check_takes("StackHead", gaussian_or_count_families(), family, "pass trained features to torchstack.fit")
        read_options(kind, bounds)
        check_option(local_sill, "local_sill", (None, True, False))
        check_option(keep_data, "keep_data", (True, False))
        self.candidates = as_candidates(()) if candidates is None else list_candidates(candidates)
        if self.candidates:
            check_sills(kind, self.candidates)
        self.family, self.bounds, self.prior, self.solver, self.lonlat = family, bounds, prior, solver, lonlat
        self.local_sill, self.keep_data, self._holdout = local_sill, keep_data, Holdout(holdout)
        self.stack: Stack | None = None
        self._idle, self._has_trained = 0, False
        self._versions: list[tuple[Tensor, int]] = []  # of what the stack was computed from
        self._given = {name: x.detach().clone() for name, x in self.state_dict().items() if name.startswith("cand")}

    def reset_parameters(self) -> None:
        """Give the candidates the values that they came with, as after ``to_empty``, and forget any stack."""
        self.load_state_dict(self._given, strict=False)
        self._holdout.reset()
        self._keep(None)

    @property
    def is_ready(self) -> bool:
        """True if it has been conditioned, and has not trained since."""
        is_changed = self._has_trained or any(x._version != version for x, version in self._versions)
        return self.stack is not None and not is_changed

    def _keep(self, stack: Stack | None, *sources: Any) -> None:
        self.stack, self._has_trained = stack, False
        self._versions = [(x, x._version) for x in leaves_behind(*sources) if isinstance(x, nn.Parameter)]

    @torch.compiler.disable  # tracing the fit breaks the graph dozens of times, and gains nothing
    @full_precision()
    def loss(
        self, coords: Any, y: Any, features: Any = None, *, time: Any = None, trials: Any = None, exposure: Any = None
    ) -> Tensor:
        """Minus the mean stacked log density of each row of a minibatch, given its other rows.

        From the first backward pass on, a loss with gradients leaves out the rows of the `holdout`. One or two rows are
        too few to predict each other, and give 0. Features that have overflowed give NaN, as in torch's own losses.

        Args:
            coords: ``[n, d]``.
            y: ``[n]``, or ``[n, q]``.
            features: ``[n, p]``.
            time: As in `fit`.
            trials: ``[n]`` or a number, for a binomial outcome.
            exposure: Likewise, for a Poisson or negative binomial one.
        """
        # DistributedDataParallel waits for a gradient of every parameter, even of a candidate without weight.
        trained = [x for x in (coords, y, features, *self.parameters()) if isinstance(x, Tensor) and x.requires_grad]
        request, dtype = self._request(coords, y, features, time, trials, exposure), _result_type(coords, y, features)
        nothing = torch.zeros(0, dtype=torch.float64, device=request.device)
        loss = torch.cat([nothing, *(x.flatten()[:0].to(nothing) for x in trained)]).sum()
        if isinstance(features, Tensor) and features.requires_grad and not features.isfinite().all():
            return (loss + torch.nan * features.sum().to(nothing)).to(dtype)
        family, data = read_outcome(replace(request, trend="linear"), fewest_sites=1)
        data.refuse_averages("StackHead", "pass trained features to torchstack.fit")
        self._idle = self._idle + 1 if len(data.y) < FEWEST_SITES else 0
        if self._idle == _IDLE_BATCHES:
            warn(Finding("tiny minibatches", fewest=FEWEST_SITES))
        if loss.requires_grad and (unseen := self._holdout.find(data, training=True)) is not None:
            data = replace(data[~unseen], rows=None)
        if len(data.y) >= FEWEST_SITES:
            loss = loss + held_out_loss(request, family, data) - log_prior(self) / len(data.y)
        if loss.requires_grad:
            places_move = isinstance(coords, Tensor) and coords.grad_fn is not None
            loss.register_hook(lambda _: self._note_training(places_move))
        return loss.to(dtype)

    def _note_training(self, places_move: bool) -> None:
        self._has_trained, self._holdout.places_move = True, places_move

    @torch.compiler.disable
    @full_precision()
    def condition(
        self,
        coords: Any,
        y: Any,
        features: Any = None,
        *,
        time: Any = None,
        trials: Any = None,
        exposure: Any = None,
        unseen: Any = None,
    ) -> Self:
        """Fit the `stack` to these rows. It keeps their gradients, as `fit` does, unless those are turned off.

        Args:
            coords: ``[n, d]``.
            y: ``[n]``, or ``[n, q]``.
            features: ``[n, p]``.
            time: As in `loss`.
            trials: As in `loss`.
            exposure: As in `loss`.
            unseen: ``[n]``, True for the rows that training never saw; by default those of the `holdout`. They alone
                set the weights and the sill, while all the rows make the map.
        """
        with recording_gradients(torch.is_grad_enabled()), showing(None):
            request = self._request(coords, y, features, time, trials, exposure)
            is_shrunk = not self.candidates and self.prior is None  # a ridge whose strength is fitted
            request = replace(request, trend="shrunk" if is_shrunk else "linear", local_sill=self.local_sill)
            request = request if self.candidates else replace(request, folds=None)
            family, data = read_outcome(request)
            data.refuse_averages("StackHead", "pass trained features to torchstack.fit")
            stack = fit_features(request, family, data, self._read_unseen(unseen, data))
            self._keep(stack, coords, features, *self.parameters())
        return self

    @torch.compiler.disable
    def forward(
        self,
        coords: Any,
        features: Any = None,
        *,
        time: Any = None,
        target: str = "outcome",
        trials: Any = None,
        exposure: Any = None,
    ) -> Mixture:
        """`Stack.predict`, with gradients in ``coords`` [m, d] and ``features`` [m, p]."""
        if self.stack is None:
            raise RuntimeError(
                "the head has no data yet; call condition(coords, y, features). A state_dict holds that data only with "
                "keep_data=True, and one from weight averaging (SWA or EMA) never does"
            )
        if not self.is_ready:
            raise RuntimeError(
                "the head has trained since it was conditioned, so its map is stale; call condition again"
            )
        prediction = self.stack.predict(coords, features, time=time, target=target, trials=trials, exposure=exposure)
        prediction = snapshot(prediction, find_device(None, coords, features, self.stack.weights))
        return in_type(prediction, _result_type(coords, features))

    @property
    def _device(self) -> torch.device:
        return next(iter([*self.parameters(), self._holdout.state])).device

    def _request(self, coords: Any, y: Any, features: Any, time: Any, trials: Any, exposure: Any) -> Request:
        device = find_device(None, coords, y, features, *self.parameters(), self._holdout.state)
        options: dict[str, Any] = {x: getattr(self, x) for x in ("family", "bounds", "prior", "solver", "lonlat")}
        options |= {"time": time, "trials": trials, "exposure": exposure, "folds": "loo", "local_sill": False}
        return Request(coords=coords, y=y, X=features, candidates=self.candidates or None, device=device, **options)

    def _read_unseen(self, unseen: Any, data: Observations) -> Tensor | None:
        if unseen is None:
            own = self._holdout.find(data)
            return own if own is not None and own.sum() >= FEWEST_SITES else None
        if np.ndim(unseen) == 1 and len(unseen) != len(data.y):
            raise ValueError(f"unseen has {len(unseen)} rows, but coords has {len(data.y)}; pass a mask, not positions")
        mask = read_mask(unseen, "unseen", data.sites.coords, "pass a mask, not positions")
        if mask.sum() < FEWEST_UNSEEN:
            raise ValueError(f"unseen marks {int(mask.sum())} rows, but the sill needs at least {FEWEST_UNSEEN}")
        return mask

    def get_extra_state(self) -> Tensor:
        """Any stack's file, as bytes. A buffer would need its size in advance, and DDP would copy it between ranks."""
        is_kept = self.keep_data and self.is_ready
        return SavedBytes.of(to_bytes(self.stack.model) if is_kept and self.stack else b"", self._device)

    @recording_gradients(False)
    def set_extra_state(self, state: Tensor) -> None:
        """What ``load_state_dict`` calls. It comes before the candidates are loaded, so they may still be on meta."""
        if state.is_meta or not len(state):
            self._keep(None)
            return
        device = state.device if self._device.type == "meta" else self._device
        models = map_tensors(
            self.candidates, lambda x: torch.zeros_like(x, device=device) if x.is_meta else x.detach().clone()
        )
        self._keep(Stack(from_bytes(state.cpu().numpy().tobytes(), "the head's state", device, models or None)))

    def __getstate__(self) -> dict[str, Any]:
        """A copy has parameters of its own, whose versions start anew."""
        return super().__getstate__() | {"_versions": [], "_has_trained": self.stack is not None and not self.is_ready}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "_versions" not in state:
            from ..legacy.pickles import complete_head

            complete_head(self, Holdout(0))

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """The stack follows the module to a device. It stays in float64, which coordinates in metres need."""
        super()._apply(fn, recurse)
        if self._device.type == "meta":  # which holds no values
            self._keep(None)
        elif self.stack is not None and self.stack.weights.device != self._device:
            with recording_gradients(False):
                self.stack = self.stack.to(self._device)
        return self


def _result_type(*inputs: Any) -> torch.dtype:
    types = [x.dtype for x in inputs if isinstance(x, Tensor) and x.is_floating_point()]
    return reduce(torch.promote_types, types) if types else torch.float64
