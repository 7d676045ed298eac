"""The stacked posterior, as its user sees it."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import torch
from torch import Tensor

from ..candidates import Candidates, ConjugateGP, for_evaluation
from ..conjugate import Draws, choose_sites
from ..distributions import (
    InverseGammaMixture,
    JointPosterior,
    Mixture,
    StudentTMixture,
    gradient_through_weights,
    label_as,
    levels,
    normal_scores,
)
from ..inputs import Observations, Place, Request, as_count, check_alignment, check_option, find_device
from ..markup import for_notebook
from ..models import Mixed, Model, Sampled, Stacked, Targets
from ..queries import (
    FrozenStack,
    Totals,
    drawing_for,
    find_effect,
    find_totals,
    find_variogram,
    joint_posterior,
    lacks_sizes,
    place,
    predict,
    read_above,
    read_groups,
    read_more,
    read_targets,
    require_draws,
    response_curve,
    to_arviz,
)
from ..runtime.batching import showing
from ..runtime.modes import full_precision
from ..runtime.ranks import among
from ..runtime.tensors import constant, requires_grad, snapshot
from ..solvers import Solver
from ..stacking import update, validate
from ..storage import from_bytes, to_bytes, write_atomically
from ..summary import as_frames, as_html, as_text, summarise

_EXACT_TARGETS = 20_000  # `sample` is exact at up to this many, if the memory allows


@dataclass(frozen=True, eq=False, repr=False)
class Stack:
    """A weighted mixture of the candidates' exact posteriors, as `fit` returns it. ``print`` gives a summary.

    Example:
        >>> stack.weights.shape, stack.coefficients.mean.shape, stack.held_out.batch_shape
        (torch.Size([4]), torch.Size([2]), torch.Size([60]))
    """

    model: Model

    def __post_init__(self) -> None:
        label_as(self.model.held_out, self.data)
        for member in self.model.all_members():
            for_evaluation(member.candidates)

    @property
    def data(self) -> Observations:
        """All the training rows, and how they were read. It is for the package's own adapters."""
        return self.model.data

    @property
    def candidates(self) -> Candidates:
        """The G candidates, copied as they were at the fit."""
        return self.model.main.candidates

    @property
    def weights(self) -> Tensor:
        """``[G]``. They measure usefulness for prediction, and are not a posterior for φ, ν or δ²."""
        return self.model.main.weights

    @property
    def held_out(self) -> Mixture:
        """The stacked cross-validation prediction, with batch shape ``[n]``."""
        return self.model.held_out

    @property
    @full_precision()
    def fitted(self) -> Mixture:
        """The response of each row given all the data, with batch shape ``[n]`` or ``[n, q]``.

        A count's has the row's own effect too, which `predict` averages over. That is a disease map's smoothed rate.

        Example:
            >>> ts.fit(coords, y.abs().round(), family="poisson").fitted.mean.shape
            torch.Size([60])
        """
        found = self.model.fitted()
        found.name = f"{self.data.schema.outcome} (fitted)"
        return found

    @property
    def classes(self) -> list[Any]:
        """The classes or grades, in the order of a prediction's ``probs``."""
        if self.data.schema.classes is None:
            raise AttributeError(f"a fit with family={self.model.family.name!r} has no classes")
        return list(self.data.schema.classes.labels)

    @property
    def method(self) -> str:
        """How the weights were found: "densities", "means", "mcmc", or "single" for one candidate."""
        return self.model.main.method

    @property
    def gap(self) -> Tensor:
        """The weights' optimality gap."""
        return self.model.gap

    @property
    def log_marginal_likelihood(self) -> Tensor:
        """``[G]``, each candidate's log p(y); a scalar from `ConjugateGP.condition`."""
        return self.model.main.log_marginal_likelihood

    @property
    def solver(self) -> Solver:
        """`Exact` or `Vecchia`."""
        return self.model.main.solver

    @property
    def parts(self) -> dict[str, "Stack"]:
        """The stacks inside, by label, if the family is made of several."""
        if not (parts := self.model.parts()):
            raise AttributeError(f"this fit, with family={self.model.family.name!r}, is one stack and has no parts")
        return {label: Stack(part) for label, part in parts.items()}

    @property
    def shares(self) -> Tensor:
        """A tensor of the weights of the `parts`, in their order, if the fit is a mixture of them."""
        if not isinstance(self.model, Stacked | Mixed) or not self.model.parts():
            raise AttributeError(f"a fit with family={self.model.family.name!r} has no shares, though its parts may")
        return self.model.shares

    @property
    def coefficient_names(self) -> list[str]:
        """One name for each coefficient, intercept first."""
        return self.data.schema.coefficient_names

    @property
    @full_precision()
    def coefficients(self) -> StudentTMixture:
        """The marginal posteriors of β on the model's scale, with batch shape ``[p]``, or ``[p, q]``.

        Beside a curve, a coefficient is the average slope: that of the straight line which best fits the covariate's
        curve over the data. It can be 0 for a covariate that matters much, so see `effect`.
        """
        return self.model.main.coefficients()

    @full_precision()
    def effect(self, column: str | int, values: Any = None, *, target: str = "signal") -> tuple[Any, Mixture]:
        """What one covariate or term adds to the signal; or the mean response, as a curve in that covariate.

        The first is on the model's scale, and has a mean of 0 over the data. Interactions are averaged over the other
        covariates, and a slope that varies over the sites. For a hurdle it is that of the amounts alone.

        Args:
            column: The name or position of a column of X; or "season", or a season's label in the summary.
            values: Where to find it. By default these are all the levels, 101 steps across the data's range, or 101
                times through one cycle.
            target: "signal"; or "response", for the mean over the data's rows if they all had that value. That is in
                the units of y, and comes from 500 draws at up to 300 of the rows.

        Returns:
            The k values, and a distribution with batch shape ``[k]``, or ``[k, q]``. Numbers come as a tensor, levels
            as a list, and dates as an array.

        Example:
            >>> values, effect = ts.fit(coords, y, X, trend="flexible").effect(0)
            >>> lower, upper = effect.interval(0.95)
        """
        check_option(target, "target", ("signal", "response"))
        return (find_effect if target == "signal" else response_curve)(self.model, column, values)

    @torch.no_grad()
    @full_precision()
    def residuals(self) -> Tensor:
        """Each reading's normal score in its held-out prediction, as ``[n]`` or ``[n, q]``, with NaN in any gaps.

        If the model is right they are standard normal (Dunn and Smyth, 1996). Those of counts, zeros,
        grades and censored values are randomised, from a fixed seed. Classes have none.

        Example:
            >>> stack.residuals().shape
            torch.Size([60])
        """
        data = self.data
        if data.schema.classes is not None and not data.schema.classes.ordered:
            raise ValueError("classes have no order, and so no residuals; see metrics.confusion and plot.calibration")
        y = data.y.where(~data.y.isnan(), data.y.nanmean(0))
        return normal_scores(levels(self.held_out, y, data.censored)).masked_fill(data.y.isnan(), torch.nan)

    @torch.no_grad()
    @full_precision()
    def validate(self, folds: Any = 5, *, seed: int = 0, group: Any = None, progress: bool | None = None) -> Mixture:
        """Predict each row from a whole new fit to the other folds, with batch shape ``[n]`` or ``[n, q]``.

        Unlike `held_out`, nothing in a row's prediction has seen that row: no kernel, variance, curve or weight.

        Args:
            folds: A number of random folds, which keep a station's rows together; or one label per row; or "loo".
            seed: For random folds.
            group: As in `fit`.
            progress: As in `fit`.

        Example:
            >>> metrics.rmse(stack.validate(folds=3), y).shape
            torch.Size([])
        """
        with among(group, self.gap.device), showing(progress):
            return validate(self.model, folds, seed)

    @full_precision()
    def coefficients_at(self, coords: Any, *, time: Any = None, depth: Any = None) -> StudentTMixture:
        """The coefficients at new sites, with batch shape ``[m, p]``, or ``[m, p, q]``.

        Those that are not in ``varying=``, the intercept among them, are the same at every site.

        Example:
            >>> ts.fit(coords, y, X, varying=[0]).coefficients_at(new_coords)[:, 1].mean.shape
            torch.Size([5])
        """
        schema = self.data.schema
        if not schema.varying:
            raise ValueError("no coefficient varies; fit with varying=, or use coefficients")
        places = schema.read(coords, None, None, time, depth, trend=False).coords[:, schema.columns[Place.PLACES]]
        sites = place(self.model, schema.coefficient_sites(places))
        found = self.model.main.mixture(lambda member: member.coefficients_at(sites))
        found.name = "the coefficient"
        return found

    @property
    def range(self) -> InverseGammaMixture:
        """The posterior of the distance at which the field's correlation falls to 0.05, along its longest direction.

        By default it has the doubt about the kernel, as `sill` and `nugget` do, and no gradient. With kernels of your
        own, all three are mixtures under the stacking weights, which are not a posterior.
        """
        return find_variogram(self.model.main).range

    @property
    def sill(self) -> InverseGammaMixture:
        """The posterior of σ²; see `range`."""
        return find_variogram(self.model.main).sill

    @property
    def nugget(self) -> InverseGammaMixture:
        """The posterior of τ² = δ²σ²; see `range`."""
        return find_variogram(self.model.main).nugget

    @property
    @full_precision()
    def correlation(self) -> Tensor:
        """``[q, q]``, the estimated correlation between the outcomes' departures from their trends."""
        self.data.refuse_classes("correlation", "their signals are independent")
        return self.model.main.correlation()

    def predict(
        self,
        coords: Any,
        X: Any = None,
        *,
        time: Any = None,
        depth: Any = None,
        target: str = "outcome",
        relative_noise: Any = None,
        trials: Any = None,
        exposure: Any = None,
        group: Any = None,
        progress: bool | None = None,
    ) -> Mixture:
        """The posterior at each new site, with batch shape ``[m]`` or ``[m, q]``. No site affects another's.

        Args:
            coords: ``[m, d]``. A fit to polygons takes polygons too.
            X: ``[m, p]``, if the fit had covariates. The latent field does not need them.
            time: ``[m]`` times or one, if the fit had times.
            depth: As in `fit`, if the fit had depths. An interval gets the mean over it.
            target: "outcome" is y, and "response" is its mean given the signal: a prevalence, a rate or a
                concentration. On the model's scale, "signal" is x'β + z and "latent" is z.
            relative_noise: ``[m]`` or a number, for the outcome; by default the median of the fit's.
            trials: Likewise, for a binomial outcome. It is needed if the fit had it.
            exposure: Likewise, for a Poisson, negative binomial or hurdle outcome.
            group: A process group whose ranks all make this call, and split the sites.
            progress: As in `fit`.

        Example:
            >>> lower, upper = stack.predict(new_coords, new_X).interval(0.95)
            >>> lower.shape
            torch.Size([5])
        """
        return predict(
            self.model, coords, X, time, target, relative_noise, trials, exposure, group, progress, depth=depth
        )

    @full_precision()
    def posterior(
        self,
        coords: Any,
        X: Any = None,
        *,
        time: Any = None,
        depth: Any = None,
        target: str = "outcome",
        relative_noise: Any = None,
    ) -> JointPosterior:
        """The joint distribution at m sites, with the means and variances of `predict`, and with gradients.

        Any family has one for the "signal" and the "latent" field, and the Gaussian for all four targets. Arrays or
        tensors may have leading dimensions, as in ``[b, m, d]``, which become the batch shape.

        Example:
            >>> stack.posterior(new_coords, new_X, target="signal").covariance_matrix.shape
            torch.Size([5, 5])
        """
        return joint_posterior(self.model, coords, X, time, depth, target, relative_noise)

    @full_precision()
    def update(
        self,
        coords: Any,
        y: Any,
        X: Any = None,
        *,
        time: Any = None,
        trials: Any = None,
        exposure: Any = None,
        censored: Any = None,
        relative_noise: Any = None,
    ) -> "Stack":
        """A new stack with further readings, and with the same candidates and weights. The arguments are as in `fit`.

        It is far quicker than a new fit, and the map changes only where the readings have something to say.

        Example:
            >>> stack.update(new_coords, y[:5], new_X).held_out.batch_shape
            torch.Size([65])
        """
        rows = {"time": time, "trials": trials, "exposure": exposure, "censored": censored}
        more = read_more(self.model, Request(coords, y, X, relative_noise=relative_noise, **rows))
        return Stack(update(self.model, more))

    def freeze(self, target: str = "outcome") -> FrozenStack:
        """A plain module that gives the mean and the standard deviation of the "outcome", "response" or "signal".

        ``torch.export``, ``torch.func`` and derivatives of any order work through it. It kriges from all the rows, so
        it holds an n × n matrix for each candidate with weight.

        Example:
            >>> frozen = stack.freeze()
            >>> torch.func.hessian(lambda place: frozen(place, new_X[0])[0])(new_coords[0]).shape
            torch.Size([2, 2])
        """
        return FrozenStack(self.model, target)

    @torch.no_grad()
    def sample(
        self,
        num_draws: int,
        coords: Any = None,
        X: Any = None,
        *,
        time: Any = None,
        depth: Any = None,
        relative_noise: Any = None,
        trials: Any = None,
        exposure: Any = None,
        seed: int | None = None,
        progress: bool | None = None,
    ) -> Draws:
        """Joint draws of the candidate, the parameters, and the latent field and outcome at m sites.

        The exact solver's draws are exact at up to 20,000 sites, if the memory allows. Beyond, and under `Vecchia`, the
        field is simulated from its nearest neighbours, in time linear in m.

        Args:
            num_draws: How many.
            coords: ``[m, d]``; by default the training sites, where the outcome is then a replicate.
            X: ``[m, p]``.
            time: As in `predict`.
            depth: As in `predict`.
            relative_noise: As in `predict`.
            trials: As in `predict`.
            exposure: As in `predict`.
            seed: With a seed the global generator is left alone; without one it is used.
            progress: As in `fit`.

        Example:
            >>> area_mean = stack.sample(1000, new_coords, new_X, seed=0).outcome.mean(1)
        """
        rows = {"time": time, "depth": depth, "relative_noise": relative_noise, "trials": trials, "exposure": exposure}
        return self.rsample(num_draws, coords, X, **rows, seed=seed, progress=progress)

    @full_precision()
    def rsample(
        self,
        num_draws: int,
        coords: Any = None,
        X: Any = None,
        *,
        time: Any = None,
        depth: Any = None,
        relative_noise: Any = None,
        trials: Any = None,
        exposure: Any = None,
        seed: int | None = None,
        progress: bool | None = None,
    ) -> Draws:
        """`sample`, with gradients. An `outcome` that jumps, as a count does, has none.

        The choice of candidate is discrete, so a change in the weights moves every draw as it moves their mean. What
        it does to their spread is omitted.

        Example:
            >>> places = new_coords.clone().requires_grad_()
            >>> stack.rsample(100, places, new_X, seed=0).signal.amax(1).mean().backward()
        """
        if coords is not None:
            targets = read_targets(self.model, coords, X, time, relative_noise, trials, exposure, depth=depth)
        elif all(x is None for x in (X, time, depth, relative_noise, trials, exposure)):
            targets = Targets(self.data.sites, self.data.size)
        else:
            raise ValueError(
                "X, time, depth, relative_noise, trials and exposure describe new sites; pass their coords too"
            )
        count = as_count(num_draws, "num_draws")
        require_draws(self.model, count, len(targets.sites))
        with drawing_for(
            self.model, count * len(targets.sites), seed, progress, exact_targets=_EXACT_TARGETS
        ) as drawing:
            draws = self.model.draw(count, targets, drawing)
        if requires_grad(self.weights):
            draws = self._follow_weights(draws, targets)
        if coords is not None and lacks_sizes(self.model, trials, exposure):
            return draws._replace(outcome=None)
        return draws._replace(outcome=draws.outcome.detach()) if self.model.family.discrete else draws

    def _follow_weights(self, draws: Draws, targets: Targets) -> Draws:
        """The same draws, each with the gradient that its mean has through the weights."""
        no_trend = targets._replace(sites=replace(targets.sites, X=0 * targets.sites.X))
        marginals: dict[str, Mixture] = {
            "coefficients": self.coefficients,
            "sill": self.model.main.sill(),
            "nugget": self.model.main.nugget(),
            "latent": self.model.predict(no_trend, "latent"),
            "signal": self.model.predict(targets, "signal"),
        }
        if not self.model.family.discrete:
            marginals["outcome"] = self.model.predict(targets, "outcome")
        moved = {name: getattr(draws, name) + gradient_through_weights(x) for name, x in marginals.items()}
        return draws._replace(**moved)

    @torch.no_grad()
    @full_precision()
    def totals(
        self,
        coords: Any,
        X: Any = None,
        *,
        weights: Any = 1,
        by: Any = None,
        above: float | None = None,
        average: Any = None,
        time: Any = None,
        depth: Any = None,
        num_draws: int = 1000,
        seed: int | None = 0,
        progress: bool | None = None,
    ) -> Totals:
        """Σ weight × response over the sites of each group, with joint draws.

        The response is the mean of y given the signal, for one trial or one unit of exposure. So a density and the
        cells' areas give a biomass, and a prevalence and the cells' people give the number infected. For classes it
        is the chance of each, so the cells' areas give the area of each.

        Args:
            coords: ``[m, d]``. To sum one map in several years, repeat its cells for each.
            X: ``[m, p]``.
            weights: ``[m]`` or a number, 0 or greater.
            by: ``[m]`` labels of any one type. By default all the sites are one group, "total".
            above: A limit. The sum is then of the weights of the sites whose response is above it: an area, a volume,
                or a number of people.
            average: ``[m, k]`` numbers, such as coordinates or depths. The result is then their mean in each group,
                weighted by weight × response: a centre of gravity. A response below 0 counts as 0.
            time: As in `predict`.
            depth: As in `predict`.
            num_draws: How many.
            seed: For those. With None, it comes from the global generator.
            progress: As in `fit`.

        Example:
            >>> lower, upper = stack.totals(new_coords, new_X, weights=4.0).interval(0.95)
        """
        check_alignment(coords=coords, X=X, weights=weights, by=by, average=average, time=time)
        count, sites = as_count(num_draws, "num_draws", 2), read_targets(self.model, coords, X, time, depth=depth).sites
        labels, groups = read_groups(sites, weights, by, read_above(self.model, above))
        return find_totals(self.model, sites, labels, groups, average, count, seed=seed, progress=progress)

    @torch.no_grad()
    @full_precision()
    def next_sites(self, possible: Any, count: int, X: Any = None, *, time: Any = None, depth: Any = None) -> Tensor:
        """Where to sample next: each site most reduces the signal's variance over all, given the sites before it.

        Args:
            possible: ``[m, d]``. Of more than 3,000, a fixed random 3,000 are considered.
            count: How many to pick.
            X: ``[m, p]``. Without it, the covariates are taken at their means.
            time: As in `predict`.
            depth: As in `predict`.

        Returns:
            ``[count]`` distinct positions in `possible`, the most useful first.

        Example:
            >>> stack.next_sites(new_coords, 2).shape
            torch.Size([2])
        """
        if self.model.recipe is not None and self.model.recipe.gaps:
            raise ValueError("next_sites does not take a fit with gaps=True; fit the outcome that matters most alone")
        has_X = X is not None or not self.data.schema.given_covariates.names
        sites = read_targets(self.model, possible, X, time, trend=has_X, depth=depth).sites
        if not has_X:
            sites = replace(sites, X=self.data.sites.X.mean(0).expand_as(sites.X))
        return choose_sites(self.model.main.predictors(), sites, as_count(count, "count"))

    def tables(self) -> dict[str, Any]:
        """The summary's tables as pandas data frames, by name. It needs the ``tables`` extra.

        Example:
            >>> list(stack.tables())
            ['candidates', 'coefficients', 'validation', 'terms', 'variogram', 'covariates']
        """
        return as_frames(self.model)

    def report(
        self,
        path: str | os.PathLike[str],
        *,
        region: Any = None,
        X: Any = None,
        thresholds: Sequence[float] = (),
        time: Any = None,
        depth: Any = None,
    ) -> None:
        """Write one HTML page for a client or a colleague: any warnings, and then the maps, the checks and the tables.

        The page loads nothing from outside. It shows the sites and their values. It needs the ``plot`` extra, and for
        any of the keywords also ``geo``.

        Args:
            path: The file.
            region: Polygons or a box to map, as in `geo.predict_grid`. By default, the ground around the sites.
            X: Rasters of the covariates, as there.
            thresholds: For each, the page maps the chance that the response exceeds it, and gives the area above.
            time: That of the maps; by default the last.
            depth: That of the maps, or a tuple (top, bottom); by default the least.

        Example:
            >>> stack.report(folder / "fit.html")
        """
        from ..report import Brief, write_report  # which draws with `plot`, and so needs its extra

        write_report(self, path, Brief(region, X, thresholds, time, depth))

    def to_arviz(self, num_draws: int | None = None, *, seed: int | None = None) -> Any:
        """ArviZ's ``InferenceData``, with named coefficients, and the pointwise log likelihood that ``az.loo`` needs.

        From that likelihood, importance sampling recovers the densities of `held_out`. A stack's discrete or censored
        outcomes have none. The parameters are this stack's own; each of any `parts` can be exported too.

        Args:
            num_draws: For a stack, the independent draws in each of four chains; by default 1,000.
            seed: For those; by default 0. A NUTS fit has its own draws, and takes neither.

        Example:
            >>> stack.to_arviz().posterior.coefficient.values.tolist()
            ['intercept', 'X0']
        """
        return to_arviz(self.model, num_draws, seed)

    def to(self, device: torch.device | str | torch.dtype | None = None, dtype: torch.dtype | None = None) -> Self:
        """A copy on another device, or in another floating-point type.

        Example:
            >>> stack.to("cpu", torch.float32).weights.dtype
            torch.float32
        """
        if isinstance(device, torch.dtype):
            device, dtype = None, device
        check_option(dtype, "dtype", (None, torch.float64, torch.float32))
        self.data.check_precision(dtype or self.data.y.dtype)
        return type(self)(snapshot(self.model, find_device(device, self.gap), dtype))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one safetensors file, for `load`. A failure leaves any older file whole.

        Example:
            >>> stack.save(folder / "stack.safetensors")
        """
        write_atomically(path, to_bytes(self.model))

    def __getstate__(self) -> dict[str, Any]:
        """The bytes of its file, and any objects of the user's own classes.

        An empty tensor stands for the device, so that ``torch.load`` can move it by ``map_location``.
        """
        carried: list[Any] = []
        return {"file": to_bytes(self.model, carried), "carried": carried, "place": self.gap.detach().new_empty(0)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "file" in state:
            model = from_bytes(state["file"], "the pickle", state["place"].device, carried=state["carried"])
        else:
            from ..legacy.pickles import model_from_state

            model = model_from_state(state)
        vars(self)["model"] = model
        self.__post_init__()

    def __deepcopy__(self, memo: Any) -> Self:
        return type(self)(constant(self.model))  # neither factors nor graphs are copied

    def __copy__(self) -> Self:
        return self.__deepcopy__({})

    def __repr__(self) -> str:
        return as_text(summarise(self.model))

    def _repr_html_(self) -> str:
        return for_notebook(as_html(summarise(self.model)))


@dataclass(frozen=True, eq=False, repr=False)
class MCMCFit(Stack):
    """The result of `mcmc.fit`: a stack in which each draw is a candidate, and all have equal weight.

    Example:
        >>> issubclass(ts.MCMCFit, ts.Stack)
        True
    """

    model: Sampled

    @property
    def draws(self) -> dict[str, Tensor]:
        """By name: decay, nu, noise_ratio, sill and nugget ``[chain, draw]``, and coefficients ``[chain, draw, p]``.

        A negative binomial has its shape too.
        """
        return self.model.draws

    @property
    def diagnostics(self) -> dict[str, Any]:
        """By name: the count of "divergences", and the ``[chain, draw]`` mask "diverging".

        Its "r_hat" and "effective_sample_size" are each by a sampled quantity's name.
        """
        return self.model.diagnostics


def load(
    path: str | os.PathLike[str],
    *,
    candidates: Iterable[ConjugateGP] | None = None,
    device: torch.device | str | None = None,
) -> Stack:
    """Read what `Stack.save` wrote. No pickle is executed. A cut, altered, foreign or newer file is a ValueError.

    Args:
        path: The file.
        candidates: Needed if the fit had kernels other than torchstack's own. Build them as for the fit, with any
            parameter values; they are filled in place.
        device: By default the CPU.

    Example:
        >>> stack.save(folder / "stack.safetensors")
        >>> torch.equal(ts.load(folder / "stack.safetensors").weights, stack.weights)
        True
    """
    device = find_device(device)
    model = from_bytes(Path(path).read_bytes(), path, device, candidates)
    return MCMCFit(model) if isinstance(model, Sampled) else Stack(model)
