"""The data as the proposals see it."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Self

import numpy as np
import torch

from ..candidates import ConjugateGP
from ..conjugate import apply_prior
from ..families import Family
from ..families.gaussian import Gaussian
from ..inputs import (
    Observations,
    Place,
    Working,
    find_copies,
    find_wild,
    first_rows,
    label_rows,
    outwards,
    trend_residuals,
)
from ..recipe import Recipe, is_plain_map
from ..runtime.tensors import constant, snapshot
from ..solvers import pool
from ..terms.assembly import axes_of, build_kernel, priors_of
from ..terms.base import Summand
from ..terms.form import Form, all_stretches, axis_stretch, shear
from ..terms.units import Units
from ..trends import FittedTrend, Occasions, Tendency, TrendTerm, blocks_for, calendar_cycles
from .blocks import MAP_SHAPE, SHAPE, WHOLE, Blocks, subset
from .likelihood import NO_NUGGET, NOISE_RATIO, SILL, Known, Likelihood
from .shrunk import Shrunk, centres

_SUBSET = 3000  # beyond this many sites, the likelihood sees a subset
_ALIKE = 0.35  # anisotropies whose logs are this close can share their blocks
_PAIRS_OF_NODES = 1e6  # in all the blocks together
_OUTCOMES = 8  # of several, the likelihood sees this many
_REGIONAL = 0.8  # sites whose centre lies this far out, in radii of the Earth, share one map


class Sample:
    """The rows that the likelihood sees, in one fixed order, and the units in which it sees them.

    Copied rows would pass for a zero nugget, and a wild value for a spike or a ridge, so both are left out.

    Attributes:
        working: The rows that are kept, in their own units.
        rows: Their positions.
        is_subset: True if there were too many sites to keep them all.
        outcomes: The working problem of each outcome that the likelihood sees.
        whole: All the rows' points, from which bases are made.
        trend_start: The first values of the parameters of the blocks that every form has.
        cycles: Those that may be added to the trend.
        has_occasions: True if it is to get a level for each time.
        stretches: Those of the anisotropy, as in `Form`.
        firmness: What their prior's log density is multiplied by.
        block_shape: As in `blocks.SHAPE`.
        noise_ratio: Its prior.
        noise_unit: What the relative noise is divided by.
        sill_unit: What the sill is divided by, if a form has one.
        wild_variance: What the wild values add to the variance of y.
    """

    def __init__(
        self,
        working: Working,
        summands: Sequence[Summand],
        seed: int,
        terms: Sequence[TrendTerm] = (),
        family: Family = Gaussian(),  # noqa: B008
        finds_time_terms: bool = False,
    ) -> None:
        working = _standardise_outcomes(snapshot(constant(working), dtype=torch.float64))
        is_noisy = family.has_nugget and working.readings.relative_noise.any()
        self.summands, self.terms, self.noise_ratio = summands, terms, NOISE_RATIO if is_noisy else NO_NUGGET
        self.cycles = calendar_cycles(terms, working.observations) if finds_time_terms else []
        self.has_occasions = finds_time_terms and Occasions().suits(working.observations)
        if finds_time_terms and Tendency().suits(working.observations):
            terms = [Tendency(), *terms]
        has_blocks = terms or self.cycles or working.schema.trend != "linear"
        is_small_map = is_plain_map(summands, working.observations) and not has_blocks and len(working) <= _SUBSET
        self.block_shape = MAP_SHAPE if is_small_map else SHAPE  # a subset's clusters would fill the smaller blocks
        self.whole = snapshot(working.at_points(), torch.device("cpu")) if has_blocks else working
        self.units = Units.of(working.observations, axes_of(summands))
        self.stretches, self.firmness = _stretches(working.observations), 1.0

        y, wild = working.values.cpu().numpy(), find_wild(working)
        self.wild_variance = np.square((y - np.median(y, 0)) * wild).mean()
        ordinary = ~(find_copies(working.observations) | wild.reshape(len(y), -1).any(1))
        self.rows = self._choose_rows(working, ordinary, seed)
        working = _with_few_nodes(working[self.rows], self.block_shape)

        noise = working.readings.relative_noise
        self.noise_unit = noise[noise > 0].median().item() if noise.any() else 1.0
        self.sill_unit = family.sill_unit(working)
        blocks = blocks_for(terms, self.whole)
        self.shrunk = Shrunk(blocks, working.sites)
        self.trend_start = {name: x for block in blocks for name, x in centres(block.parameters).items()}
        self.blocks: list[tuple[np.ndarray, int, Blocks]] = []  # each for some stretches, and so many sites
        self.use(working, family)

    @classmethod
    def of(cls, working: Working, recipe: Recipe, family: Family) -> Self:
        """For a search."""
        if len(working) <= WHOLE:  # each step is then one small matrix that the host must wait for, so a GPU would idle
            working, recipe = snapshot((working, recipe), torch.device("cpu"))
        return cls(working, recipe.terms, recipe.seed, recipe.trend_terms, family, recipe.finds_time_terms)

    def _choose_rows(self, working: Working, wanted: np.ndarray, seed: int) -> torch.Tensor:
        """Of the rows in a mask, those at a subset of the sites, sorted so that the caller's order cannot matter."""
        coords = working.sites.coords.cpu().numpy()
        order = outwards(coords)
        first, site = first_rows(coords[order])
        self.is_subset = len(first) > _SUBSET
        if self.is_subset:
            layout = self.units.layout(coords[order][first], np.eye(len(self.units.space)))
            if working.schema.long_outcomes:
                is_seen = _of_each_outcome(working.observations.array(Place.OUTCOME)[order], layout, seed)
            else:
                is_seen = np.isin(site, subset(layout, _SUBSET, seed))
            order = order[is_seen]
        return torch.from_numpy(order[wanted[order]]).to(working.values.device)

    def use(self, working: Working, family: Family) -> None:
        """Take better pseudo-data for the same rows."""
        self.working = working
        outcomes, self.independence = family.for_search(working)
        self.outcomes = outcomes[:_OUTCOMES]
        self.regressions = [apply_prior(None, own) for own in self.outcomes]
        labels = self.shrunk.labels(working.sites)  # rows with different effects in the kernel must stay apart
        sites = replace(working.sites, relative_noise=working.relative_noise / self.noise_unit)
        self.pool = pool(sites, None if labels is None else torch.from_numpy(label_rows(labels)))

    def start(self, **values: float) -> Form:
        """A rough form with these values, and the others at the centres of their priors. Only a field has a decay."""
        priors = {"noise_ratio": self.noise_ratio} | priors_of(self.summands)
        if self.working.known_noise is not None:
            priors["sill"] = SILL
        values = {name: x for name, x in values.items() if name != "decay" or name in priors}
        return Form(0.5, {name: float(prior.centre) for name, prior in priors.items()} | self.trend_start | values)

    def likelihood(self, form: Form) -> Likelihood:
        """One for the forms that have this one's shrunk columns, with blocks of sites that suit its anisotropy."""
        known = None
        if "sill" in form.values:
            noises = [0 * own.values if own.known_noise is None else own.known_noise for own in self.outcomes]
            known = Known(noises, self.sill_unit)
        regressions = self.regressions
        if columns := [self.shrunk.columns[block.basis.label] for block in self.shrunk.as_columns(form)]:
            regressions = [regression.with_columns(torch.cat(columns, 1)) for regression in regressions]
        return Likelihood(
            self.summands,
            self.shrunk,
            self.units,
            self.pool,
            regressions,
            self._blocks(form),
            known,
            self.independence,
            self.noise_ratio,
            self.firmness,
        )

    def _blocks(self, form: Form) -> Blocks:
        """They depend on the places alone, so they outlast any pseudo-data. A rough anisotropy serves them."""
        stretches, count = np.array([form.values.get(name, 0) for name in self.stretches]), len(self.pool.sites)
        for others, sites, blocks in self.blocks:
            if sites == count and np.linalg.norm(stretches - others) < _ALIKE:
                return blocks
        anisotropy = form.anisotropy(len(self.units.space))
        layout = self.units.layout(self.pool.sites.coords.cpu().numpy(), anisotropy)
        levels = self.shrunk.labels(self.pool.sites)
        blocks = Blocks.of(layout, len(anisotropy), None if levels is None else levels.cpu().numpy(), self.block_shape)
        if self.working.schema.has_areas:  # their nodes lie at most half as far apart
            blocks = blocks._replace(highest_decay=blocks.highest_decay + math.log(2))
        self.blocks.append((stretches, count, blocks))
        return blocks

    def candidates(
        self, forms: Sequence[Form], dtype: torch.dtype = torch.float64, fitted_parameters: int = 0
    ) -> list[ConjugateGP]:
        """The forms as whole candidates, for data in the caller's units."""
        models = [self.bare(form, dtype) for form in forms]
        for model, trend in zip(models, self.trends(forms, fitted_parameters), strict=True):
            model.trend = trend
        return models

    def trends(self, forms: Sequence[Form], fitted_parameters: int = 0) -> Sequence[FittedTrend | None]:
        shrinkage = self.shrunk.shrinkage(forms, fitted_parameters)
        return [None] * len(forms) if shrinkage is None else FittedTrend.each(shrinkage, self.whole.schema, self.terms)

    def bare(self, form: Form, dtype: torch.dtype = torch.float64) -> ConjugateGP:
        """A form as a candidate without its trend."""
        # Below a few hundred rounding errors, float32 could not factorise the smooth forms.
        noise_ratio = max(math.exp(form["noise_ratio"]), 500 * torch.finfo(dtype).eps) / self.noise_unit
        sill = math.exp(form["sill"]) * self.sill_unit if "sill" in form.values else None
        kernel = build_kernel(self.summands, form, self.units.columns, self.units)
        if self.units.columns.covariates and self.working.schema.covariates.named:
            kernel.covariate_names = self.working.schema.kernel_covariate_names
        return ConjugateGP(kernel, noise_ratio, sill=sill)


def _with_few_nodes(working: Working, block_shape: tuple[int, int]) -> Working:
    """Each step of a search evaluates every pair of nodes in a block. Two along each side are the fewest that serve."""
    sites, n = working.sites, len(working)
    if sites.support is None:
        return working
    pairs = n * n if n <= WHOLE else n / block_shape[0] * sum(block_shape) ** 2
    fewest = 4 if working.schema.has_areas else 2
    most = 2 ** int(math.log2(max(math.sqrt(_PAIRS_OF_NODES / pairs), fewest)))
    return replace(working, linearised=replace(sites, support=sites.support.coarsened(most)))


def _of_each_outcome(outcomes: np.ndarray, layout: np.ndarray, seed: int) -> np.ndarray:
    """A mask of the long form's rows at a subset of each outcome's sites, so that a rare one is seen too."""
    place, size, chosen = label_rows(layout), _SUBSET // outcomes.shape[1] ** 2, []
    for marks in outcomes.T:
        rows = np.flatnonzero(marks)
        chosen.append(place[rows if len(rows) <= size else rows[subset(layout[rows], size, seed)]])
    return np.isin(place, np.concatenate(chosen))


def _standardise_outcomes(working: Working) -> Working:
    """Of several, those that are not constant, evenly thinned, and on one scale."""
    values = working.values
    if values.ndim == 1 or working.pseudo:
        return working
    working = replace(working, values=(values := working.explained), offset=None)
    spread = trend_residuals(working.observations, working.values).std(0)
    useful = np.flatnonzero(spread > 1e-12 * working.values.abs().amax(0).cpu().numpy())
    if len(useful) == 0:
        return replace(working, values=working.values[:, 0])
    chosen = useful[np.unique(np.linspace(0, len(useful) - 1, _OUTCOMES).round().astype(int))]
    return replace(working, values=(values[:, chosen.tolist()] / values.new_tensor(spread[chosen])).squeeze(1))


def _stretches(data: Observations) -> dict[str, np.ndarray]:
    """Along the ground, anisotropy may point anywhere. Any other axis has its own scale, and a third one may tilt."""
    coords, d = data.array(Place.SPACE), data.schema.space
    ground = data.schema.ground_axes or 2 * (d in (2, 3))  # more axes are seldom a map's
    found = all_stretches(_directions(coords) if data.schema.lonlat else np.eye(d, 2)) if ground else {}
    found |= {f"axis{j}": axis_stretch(j, d) for j in range(ground, d) if d > 1}
    return found | {f"tilt {j}": shear(j, 2, d) for j in range(2) if (ground, d) == (2, 3)}


def _directions(coords: np.ndarray) -> np.ndarray:
    """``[d, 2 or 3]``, those of the ground among Cartesian coordinates on the Earth."""
    d, centre = coords.shape[1], coords[:, :3].mean(0)
    if np.linalg.norm(centre) < _REGIONAL * np.linalg.norm(coords[0, :3]):
        return np.eye(d, 3)
    # Only along the ground: stretching the vertical would turn the Earth's curvature into rings on the map.
    return np.eye(d, 3) @ np.linalg.qr(np.c_[centre, [0, 0, 1]], mode="complete").Q[:, 1:]
