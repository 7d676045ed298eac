"""The stacked posterior."""

import os
from dataclasses import dataclass, field, replace
from typing import Any, Self

import torch
from torch import Tensor

from ..candidates import Candidates, for_evaluation
from ..conjugate import Components, Draws, LocalSill, Predictor, Problem, choose_sites
from ..conjugate.posterior import predictive
from ..distributions import InverseGammaMixture, Mixture, StudentTMixture, gradient_through_weights
from ..families import Family, Gaussian
from ..inputs import Readings, Sites, as_count, check_alignment, check_option, far_targets, find_device, warn
from ..kernels import linear_axes
from ..runtime.modes import full_precision
from ..runtime.moved import rename_stack_fields
from ..runtime.ranks import agree, gather, share
from ..runtime.tensors import CACHE, concatenate, constant, requires_grad, snapshot
from ..solvers import Solver
from .archive import write_atomically

_DRAWS_USED = 10  # of a NUTS fit, by `next_sites`


@dataclass(frozen=True, eq=False, repr=False)
class Stack:
    """A weighted mixture of the candidates' exact posteriors, as `fit` returns it. ``print`` gives a summary.

    Attributes:
        candidates: The G candidates, copied as they were at the fit.
        weights: ``[G]``. They measure usefulness for prediction, and are not a posterior for φ, ν or δ².
        held_out: The stacked cross-validation prediction, with batch shape ``[n]``.
        method: How the weights were found: "densities", "means", "mcmc", or "single" for one candidate.
        gap: The weights' optimality gap.
        log_marginal_likelihood: ``[G]``, each candidate's log p(y); a scalar from `ConjugateGP.condition`.

    Example:
        >>> stack.weights.shape, stack.coefficients.mean.shape, stack.held_out.batch_shape
        (torch.Size([4]), torch.Size([2]), torch.Size([60]))
    """

    candidates: Candidates
    weights: Tensor
    held_out: Mixture
    method: str
    gap: Tensor
    log_marginal_likelihood: Tensor
    problem: Problem
    gram: Tensor
    family: Family = field(default=Gaussian(), kw_only=True)
    local: LocalSill | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        self.held_out.name = self.problem.data.schema.outcome
        for_evaluation(self.candidates)

    @property
    def solver(self) -> Solver:
        """`Exact` or `Vecchia`."""
        return self.problem.solver

    @property
    def readings(self) -> Readings:
        return self.problem.data.readings

    @property
    def _sites(self) -> Sites:
        """The training sites, with the noise that the caller gave them."""
        return replace(self.problem.data.sites, relative_noise=self.readings.relative_noise)

    @property
    def coefficient_names(self) -> list[str]:
        """One name for each coefficient, intercept first."""
        return self.problem.data.schema.coefficient_names

    @property
    @full_precision()
    def coefficients(self) -> StudentTMixture:
        """The marginal posteriors of β on the model's scale, with batch shape ``[p]``, or ``[p, q]``."""
        predictor, regression = self.predictor(), self.problem.regression
        found = predictive(predictor.posterior, regression.origins, regression.basis, self.weights.new_zeros(()))
        loc, scale = (x.movedim(0, -1).squeeze(1) for x in found)
        return StudentTMixture(predictor.weights, 2 * predictor.posterior.shape[:, 0], loc, scale)

    @full_precision()
    def coefficients_at(self, coords: Any, *, time: Any = None) -> StudentTMixture:
        """The coefficients at new sites, with batch shape ``[m, p]``, or ``[m, p, q]``.

        Those that are not in ``varying=``, the intercept among them, are the same at every site.

        Example:
            >>> ts.fit(coords, y, X, varying=[0]).coefficients_at(new_coords)[:, 1].mean.shape
            torch.Size([5])
        """
        schema, whole = self.problem.data.schema, self.coefficients
        if not schema.varying:
            raise ValueError("no coefficient varies; fit with varying=, or use coefficients")
        sites = self._placed(schema.coefficient_sites(coords, time))
        found = Predictor(self.problem, self.candidates, self.weights, self.gram, None).predict(sites, "signal", None)
        columns = torch.tensor([j for j, *_ in schema.varying], device=sites.X.device)
        m = len(sites) // len(columns)
        loc, scale = (
            same.expand(m, *same.shape).index_copy(1, columns, own.unflatten(0, (m, len(columns))))
            for same, own in ((whole.loc, found.loc), (whole.scale, found.scale))
        )
        return StudentTMixture(whole.weights, whole.df, loc, scale, name="the coefficient")

    @property
    def sill(self) -> InverseGammaMixture:
        """The posterior of σ². Stacked, it is multimodal and depends on the candidates; do not interpret it."""
        predictor = self.predictor()
        shape, rate = predictor.posterior.shape[:, 0], predictor.posterior.rate.mT.squeeze(0)
        return InverseGammaMixture(predictor.weights, shape, rate)

    @property
    def nugget(self) -> InverseGammaMixture:
        """The posterior of τ² = δ²σ²."""
        sill = self.sill
        return InverseGammaMixture(sill.weights, sill.shape, sill.rate * self.predictor().noise_ratio)

    @property
    @full_precision()
    def correlation(self) -> Tensor:
        """``[q, q]``, the estimated correlation between the outcomes' departures from their trends."""
        predictor = self.predictor()
        scale = predictor.posterior.rate.rsqrt()
        return (predictor.rate_matrices() * scale[:, None] * scale[..., None]).movedim(0, -1) @ predictor.weights

    @full_precision()
    def predict(
        self,
        coords: Any,
        X: Any = None,
        *,
        time: Any = None,
        target: str = "outcome",
        relative_noise: Any = None,
        trials: Any = None,
        exposure: Any = None,
        group: Any = None,
        progress: bool | None = None,
    ) -> Mixture:
        """The posterior at each new site, with batch shape ``[m]`` or ``[m, q]``. No site affects another's.

        Args:
            coords: ``[m, d]``.
            X: ``[m, p]``, if the fit had covariates. The latent field does not need them.
            time: ``[m]`` times or one, if the fit had times.
            target: "outcome" is y, and "response" is its mean given the signal: a prevalence, a rate or a
                concentration. On the model's scale, "signal" is x'β + z and "latent" is z.
            relative_noise: ``[m]`` or a number, for the outcome; by default 1.
            trials: Likewise, for a binomial outcome.
            exposure: Likewise, for a Poisson outcome.
            group: A process group whose ranks all make this call, and split the sites.
            progress: As in `fit`.

        Example:
            >>> lower, upper = stack.predict(new_coords, new_X).interval(0.95)
            >>> lower.shape
            torch.Size([5])
        """

        def read() -> tuple[tuple[Sites, Tensor | None], dict[str, Any]]:
            check_option(target, "target", ("outcome", "response", "signal", "latent"))
            check_option(progress, "progress", (None, True, False))
            if target != "outcome" and (given := [name for name, x in each.items() if x is not None]):
                raise ValueError(f'{given[0]} applies to target="outcome" only; the {target} has no noise')
            found = self._read(coords, X, time, trend=target != "latent", **each)
            stacks = self.problem.data, self.weights, self.gram, self.local
            return found, {"targets": found, "stacks": stacks, "target": target}

        each = {"relative_noise": relative_noise, "trials": trials, "exposure": exposure}
        prediction = self._predict(*agree(read, group, self.weights.device), target, group, progress)
        prediction.name = self.problem.data.schema.outcome + f" ({target})" * (target != "outcome")
        return prediction

    def _predict(self, sites: Sites, size: Tensor | None, target: str, group: Any, progress: bool | None) -> Mixture:
        components = self._components(sites, "signal" if target == "response" else target, group, progress)
        weights = self.predictor().component_weights
        if target == "outcome":
            return self.family.outcome(components, weights, size)
        return self.family.response(components, weights) if target == "response" else components.mixture(weights)

    def _components(self, sites: Sites, target: str, group: Any, progress: bool | None) -> Components:
        predictor, mine = self.predictor(), sites[share(len(sites), group)]
        found = concatenate(gather(lambda: predictor.predict(mine, target, progress), group, self.weights.device))
        return found._replace(df=2 * predictor.posterior.shape[:, 0]) if self.local is None else found

    @torch.no_grad()
    def sample(
        self,
        num_draws: int,
        coords: Any = None,
        X: Any = None,
        *,
        time: Any = None,
        relative_noise: Any = None,
        trials: Any = None,
        exposure: Any = None,
        seed: int | None = None,
    ) -> Draws:
        """Joint draws of the candidate, the parameters, and the latent field and outcome at m sites.

        Args:
            num_draws: How many.
            coords: ``[m, d]``; by default the training sites, where the outcome is then a replicate.
            X: ``[m, p]``.
            time: As in `predict`.
            relative_noise: As in `predict`.
            trials: As in `predict`.
            exposure: As in `predict`.
            seed: With a seed the global generator is left alone; without one it is used.

        Example:
            >>> area_mean = stack.sample(1000, new_coords, new_X, seed=0).outcome.mean(1)
        """
        return Stack.rsample(**locals())

    @full_precision()
    def rsample(
        self,
        num_draws: int,
        coords: Any = None,
        X: Any = None,
        *,
        time: Any = None,
        relative_noise: Any = None,
        trials: Any = None,
        exposure: Any = None,
        seed: int | None = None,
    ) -> Draws:
        """`sample`, with gradients. A count's or a hurdle's `outcome` has none.

        The choice of candidate is discrete, so a change in the weights moves every draw as it moves their mean. What
        it does to their spread is omitted.

        Example:
            >>> places = new_coords.clone().requires_grad_()
            >>> stack.rsample(100, places, new_X, seed=0).signal.amax(1).mean().backward()
        """
        each = {"relative_noise": relative_noise, "trials": trials, "exposure": exposure}
        if coords is None and any(x is not None for x in (X, time, *each.values())):
            raise ValueError("X, time, relative_noise, trials and exposure describe new sites; pass their coords too")
        sites, size = (self._sites, self.readings.size) if coords is None else self._read(coords, X, time, **each)
        seed = int(torch.randint(2**62, (), device="cpu")) if seed is None else as_count(seed, "seed", 0)
        generator = torch.Generator(self.weights.device).manual_seed(seed)
        draws = self._sample(as_count(num_draws, "num_draws"), sites, size, generator)
        if requires_grad(self.weights):
            draws = self._follow_weights(draws, sites, size)
        return draws._replace(outcome=draws.outcome.detach()) if self.family.discrete else draws

    def _follow_weights(self, draws: Draws, sites: Sites, size: Tensor | None) -> Draws:
        marginals: dict[str, Mixture] = {name: getattr(self, name) for name in ("coefficients", "sill", "nugget")}
        for target in ["latent", "signal"] + ["outcome"] * (not self.family.discrete):
            own = replace(sites, X=sites.X * (target != "latent"))
            marginals[target] = self._predict(own, size, target, None, False)
        return draws._replace(
            **{name: getattr(draws, name) + gradient_through_weights(x) for name, x in marginals.items()}
        )

    def _sample(
        self, count: int, sites: Sites, size: Tensor | None, generator: torch.Generator, areas: list[int] | None = None
    ) -> Draws:
        """With the sizes of `areas`, the response takes the outcome's place, and is joint only within each."""

        def draw(signal: Tensor, nugget: Tensor, generator: torch.Generator) -> Tensor:
            if areas is None:
                return self.family.draw_outcome(signal, nugget, generator, size)
            return self.family.mean_outcome(signal, nugget)

        return self.predictor().sample(count, sites, draw, generator, areas)

    @torch.no_grad()
    @full_precision()
    def next_sites(self, possible: Any, count: int, X: Any = None, *, time: Any = None) -> Tensor:
        """Where to sample next: each site most reduces the signal's variance over all, given the sites before it.

        Args:
            possible: ``[m, d]``. Of more than 3,000, a fixed random 3,000 are considered.
            count: How many to pick.
            X: ``[m, p]``. Without it, the covariates are taken at their means.
            time: As in `predict`.

        Returns:
            ``[count]`` distinct positions in `possible`, the most useful first.

        Example:
            >>> stack.next_sites(new_coords, 2).shape
            torch.Size([2])
        """
        sites = self._read(possible, X, time, None, trend=X is not None, trials=None, exposure=None)[0]
        if X is None:
            sites = replace(sites, X=self.problem.data.sites.X.mean(0).expand_as(sites.X))
        predictor = self.predictor()
        if self.method == "mcmc":  # each draw would cost an m × m matrix
            every = torch.arange(len(self.weights), device=self.weights.device) % -(-len(self.weights) // _DRAWS_USED)
            predictor = Predictor(self.problem, self.candidates, self.weights * (every == 0), self.gram, None)
        return choose_sites(predictor, sites, as_count(count, "count"))

    def tables(self) -> dict[str, Any]:
        """The summary's tables as pandas data frames, by name. It needs the ``tables`` extra.

        Example:
            >>> list(stack.tables())
            ['candidates', 'coefficients', 'validation']
        """
        from .tables import as_frames  # it needs this class

        return as_frames(self)

    def to_arviz(self, num_draws: int | None = None, *, seed: int | None = None) -> Any:
        """ArviZ's ``InferenceData``, with named coefficients, and the pointwise log likelihood that ``az.loo`` needs.

        From that likelihood, importance sampling recovers the densities of `held_out`. Counts, hurdles and censored
        values have none.

        Args:
            num_draws: For a stack, the independent draws in each of four chains; by default 1,000.
            seed: For those; by default 0. A NUTS fit has its own draws, and takes neither.

        Example:
            >>> stack.to_arviz().posterior.coefficient.values.tolist()
            ['intercept', 'X0']
        """
        from .export import to_arviz  # it needs this class

        return to_arviz(self, num_draws, seed)

    def to(self, device: torch.device | str | torch.dtype | None = None, dtype: torch.dtype | None = None) -> Self:
        """A copy on another device, or in another floating-point type.

        Example:
            >>> stack.to("cpu", torch.float32).weights.dtype
            torch.float32
        """
        if isinstance(device, torch.dtype):
            device, dtype = None, device
        check_option(dtype, "dtype", (None, torch.float64, torch.float32))
        self.problem.data.check_precision(dtype or self.weights.dtype)
        return type(self)(**snapshot(self._fields(), find_device(device, self.weights), dtype))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one safetensors file, for `load`. A failure leaves any older file whole.

        Example:
            >>> stack.save(folder / "stack.safetensors")
        """
        from .file import to_bytes  # it needs this class, to load

        write_atomically(path, to_bytes(self))

    def _read(
        self, coords: Any, X: Any, time: Any, relative_noise: Any, trend: bool = True, **sizes: Any
    ) -> tuple[Sites, Tensor | None]:
        check_alignment(coords=coords, X=X, **sizes)
        sites = self._placed(self.problem.data.schema.read(coords, X, relative_noise, time, trend=trend))
        return sites, self.family.read_size(sites.coords, **sizes)

    def _placed(self, sites: Sites) -> Sites:
        """On this device, with a warning if they are far from the data in space. A forecast may be far in time."""
        sites, data = snapshot(sites, self.weights.device, self.weights.dtype), self.problem.data
        known, space = data.sites.coords, data.schema.space

        def axes() -> Tensor:
            return linear_axes(self.candidates[int(self.weights.argmax())].kernel, known)[:space]

        if message := far_targets(known[:, :space], sites.coords[:, :space], axes):
            warn(message)
        return sites

    def predictor(self) -> Predictor:
        """Made once if it holds no graph. Otherwise it must follow the caller's autograd mode at each call."""
        if (kept := vars(self).get(CACHE)) is not None:
            return kept
        with full_precision():
            predictor = Predictor(self.problem, self.candidates, self.weights, self.gram, self.local)
        with torch.enable_grad():
            has_graph = requires_grad((self.gram, self.problem, predictor.kernels))
        if not has_graph and not torch.is_inference_mode_enabled():
            vars(self)[CACHE] = predictor
        return predictor

    def _fields(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    def __getstate__(self) -> dict[str, Any]:
        return constant(self._fields())  # neither factors nor graphs travel

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(rename_stack_fields(state))
        for_evaluation(self.candidates)

    def __repr__(self) -> str:
        from .summary import summarise  # it needs this class

        return summarise(self)


@dataclass(frozen=True, eq=False, repr=False)
class MCMCFit(Stack):
    """The result of `mcmc.fit`: a stack in which each draw is a candidate, and all have equal weight.

    Attributes:
        draws: "decay", "nu", "noise_ratio", "sill" and "nugget" as ``[chain, draw]``, and "coefficients" as
            ``[chain, draw, p]``.
        diagnostics: "r_hat" and "effective_sample_size", each by the name of a sampled quantity, and the count
            of "divergences".

    Example:
        >>> issubclass(ts.MCMCFit, ts.Stack)
        True
    """

    draws: dict[str, Tensor] = field(default_factory=dict)
    diagnostics: dict[str, Any] = field(default_factory=dict)
