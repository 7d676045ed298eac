"""Weighted sums of the response, or of where it is above a limit, over groups of sites or over areas."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..diagnostics import absurd_means, extrapolated_totals
from ..distributions import StudentTMixture
from ..findings import Finding, warn
from ..inputs import (
    Schema,
    Sites,
    Table,
    abridge,
    check_level,
    read_each,
    refuse_coded_amounts,
    refuse_rows,
    sorted_labels,
    unbroken_longitudes,
)
from ..markup import Column, abridged_table, for_notebook, write_number
from ..models import Cokriging, Member, Model, Targets
from ..runtime.batching import in_batches
from ..runtime.extras import needs_extra
from ..runtime.sums import add_at_
from ..runtime.tensors import concatenate
from .drawing import drawing_for, require_draws
from .targets import read_targets
from .thresholds import read_thresholds

_SITES_AT_ONCE = 2**18  # for the means
_MOST_ROWS = 60  # in a notebook
_POINTS_AT_ONCE = 4000
_LARGEST_BLOCK = 2000  # points; block kriging takes the covariance of every pair in an area


@dataclass(frozen=True, eq=False, repr=False)
class Totals:
    """Σ weight × response in each of g groups, as `Stack.totals` returns it.

    With several outcomes or with ``average=``, the tensors have a last dimension for those.

    Attributes:
        labels: The g labels, in sorted order.
        mean: ``[g]``. For a plain sum it comes from the sites' own means, and otherwise from the draws.
        draws: ``[num_draws, g]``. They are joint, so a difference between two columns has the right spread.
        name: What is summed, for the labels of figures.
        outcomes: The names along that last dimension.
        is_average: True with ``average=``.

    Example:
        >>> halves = stack.totals(new_coords, new_X, by=["a", "a", "a", "b", "b"])
        >>> halves.labels, halves.draws.shape
        (['a', 'b'], torch.Size([1000, 2]))
    """

    labels: list[Any]
    mean: Tensor
    draws: Tensor
    name: str = "y"
    outcomes: tuple[str, ...] = ()
    is_average: bool = False

    @property
    def stddev(self) -> Tensor:
        """``[g]``, that of the draws."""
        return self.draws.std(0)

    def interval(self, level: float = 0.95) -> tuple[Tensor, Tensor]:
        """The lower and upper ends of the central interval that holds this share of the draws."""
        check_level(level)
        lower, upper = quantiles_of(self.draws, np.array([1 - level, 1 + level]) / 2)
        return lower, upper

    def table(self, level: float = 0.95) -> Any:
        """A data frame of ``mean``, ``stddev``, ``lower`` and ``upper`` by label. It needs the ``tables`` extra."""
        with needs_extra("tables", "pandas", "Totals.table"):
            import pandas as pd

        columns = dict(zip(("mean", "stddev", "lower", "upper"), self._columns(level), strict=True))
        index = pd.Index(self.labels)
        if self.outcomes:
            index = pd.MultiIndex.from_product([index, self.outcomes], names=[None, "outcome"])
        return pd.DataFrame(columns, index)

    def _columns(self, level: float) -> list[np.ndarray]:
        return [x.flatten().cpu().numpy() for x in (self.mean, self.stddev, *self.interval(level))]

    def __repr__(self) -> str:
        return f"Totals of {self.name} in {len(self.labels):,} groups, with {len(self.draws):,} draws; see table()"

    def _repr_html_(self) -> str:
        values = dict(zip(("mean", "stddev", "2.5%", "97.5%"), self._columns(0.95), strict=True))

        def columns_at(rows: np.ndarray) -> list[Column]:
            groups, outcomes = np.divmod(rows, len(self.outcomes) or 1)
            labels = [Column("", [str(self.labels[g]) for g in groups], is_text=True)]
            if self.outcomes:
                labels.append(Column("outcome", [self.outcomes[j] for j in outcomes], is_text=True))
            return labels + [Column(name, list(map(write_number, x[rows]))) for name, x in values.items()]

        caption = f"Totals{f' of {self.name}' * (not self.outcomes)}, from {len(self.draws):,} draws"
        return for_notebook(abridged_table(self.mean.numel(), _MOST_ROWS, columns_at, caption))


def quantiles_of(draws: Tensor, levels: np.ndarray) -> Tensor:
    """Along the first dimension. Torch's own function refuses more than 16 million values."""
    return draws.new_tensor(np.quantile(draws.cpu().numpy(), levels, axis=0))


@dataclass(frozen=True)
class Groups:
    """Each site's group, from 0 to `count` − 1, and its weight there.

    Attributes:
        above: If given, a site's response counts as 1 if it is above this, and otherwise as 0.
        columns: ``[m, k]``, if the result is their mean, weighted by what each site adds to the sum.
    """

    group: Tensor
    weights: Tensor
    count: int
    above: float | None = None
    columns: Tensor | None = None

    def __getitem__(self, rows: Any) -> "Groups":
        columns = None if self.columns is None else self.columns[rows]
        return replace(self, group=self.group[rows], weights=self.weights[rows], columns=columns)

    @property
    def are_plain(self) -> bool:
        return self.above is None and self.columns is None

    def sums(self, values: Tensor, dim: int = 0) -> Tensor:
        """Over the dimension of the sites. It overwrites the values."""
        return self._add(values.movedim(dim, -1).mul_(self.weights)).movedim(-1, dim)

    def _add(self, values: Tensor) -> Tensor:
        return add_at_(values.new_zeros(*values.shape[:-1], self.count), -1, self.group, values)

    def measure(self, draws: Tensor) -> Tensor:
        """From ``[draws, m, ...]`` responses, which it overwrites. An average that has no weight is NaN."""
        draws = draws if self.above is None else draws.gt_(self.above)
        sums = self.sums(draws if self.columns is None else draws.relu_(), 1)
        if self.columns is None:
            return sums
        moments = torch.stack([self._add(draws.movedim(1, -1) * x).movedim(-1, 1) for x in self.columns.mT], -1)
        return (moments / sums.where(sums > 0, torch.nan)[..., None]).flatten(2)


def read_groups(sites: Sites, weights: Any, by: Any, above: float | None) -> tuple[list[Any], Groups]:
    """The sorted labels, and the groups that they make."""
    if len(sites) == 0:
        raise ValueError("coords has no rows, so there is nothing to sum")
    amounts = read_each(1 if weights is None else weights, "weights", sites.coords).to(sites.coords)
    refuse_rows(amounts < 0, "weights must be 0 or greater", "set no-data codes to 0")
    refuse_coded_amounts(amounts, "weights")
    labels, codes = (["total"], np.zeros(len(sites), np.int64)) if by is None else sorted_labels(by, "by")
    if len(codes) != len(sites):
        raise ValueError(f"by has {len(codes)} labels, but coords has {len(sites)} rows")
    return labels, Groups(torch.from_numpy(codes).to(amounts.device), amounts, len(labels), above)


def total_means(model: Model, sites: Sites, groups: Groups) -> Tensor:
    """Each group's weighted sum of the sites' mean responses."""

    def predict(part: slice) -> tuple[Tensor, Finding | None]:
        response = model.predict(Targets(sites[part]), "response")
        return response.mean, absurd_means(model, response, None, part.start)

    parts, absurd = zip(*in_batches(predict, len(sites), _SITES_AT_ONCE), strict=True)
    means = torch.cat(parts)
    totals = groups.sums(means)  # which leaves each site's weighted mean in `means`
    warn(extrapolated_totals(model, sites.X, means, groups.group) or next(filter(None, absurd), None))
    return totals


def total_draws(
    model: Model, sites: Sites, groups: Groups, count: int, seed: int | None, progress: bool | None
) -> Tensor:
    """``[count, g]`` joint draws of those sums. Only a batch of the sites' draws is held at a time."""
    require_draws(model, count, groups.count)
    counted = groups.weights != 0
    targets, groups = Targets(sites[counted]), groups[counted]
    with drawing_for(model, count * len(targets.sites), seed, progress) as drawing:
        outcomes = map(attrgetter("outcome"), model.response_batches(count, targets, drawing))
        draws = torch.cat(list(map(groups.measure, outcomes)))  # a loop's variable would hold one batch more
        return draws[torch.randperm(count, generator=drawing.generator, device=draws.device)]


def find_totals(
    model: Model, sites: Sites, labels: list[Any], groups: Groups, average: Any, count: int, **drawing: Any
) -> Totals:
    """As `Stack.totals`."""
    schema = model.data.schema
    name, names = (
        schema.outcome if groups.above is None else f"{schema.outcome} above {groups.above:g}",
        schema.responses,
    )
    if average is not None:
        table = Table.learn(average, "average")
        groups = replace(groups, columns=_read_columns(table, average, sites, schema))
        _refuse_empty(labels, groups.sums(torch.ones_like(groups.weights)) == 0, "its weights are all 0")
        names = [f"{own} of {outcome}" for outcome in names for own in table.names] or table.names
    draws = total_draws(model, sites, groups, count, **drawing)
    if average is not None:
        cause = "no response is above 0" if groups.above is None else "no site is above the limit"
        _refuse_empty(labels, draws.isnan().any(0).any(1), f"in some draws {cause}")
    return Totals(labels, _mean(model, sites, groups, draws), draws, name, tuple(names), average is not None)


def _mean(model: Model, sites: Sites, groups: Groups, draws: Tensor) -> Tensor:
    if groups.are_plain:
        return total_means(model, sites, groups)
    warn(extrapolated_totals(model, sites.X, groups.weights, groups.group))
    return draws.mean(0)


def _read_columns(table: Table, average: Any, sites: Sites, schema: Schema) -> Tensor:
    """Longitudes that straddle 180° are taken from 0 to 360."""
    if len(columns := table.read(average, "average")) != len(sites):
        raise ValueError(f"average has {len(columns)} rows, but coords has {len(sites)}")
    if schema.lonlat:
        longitude = columns.new_tensor(unbroken_longitudes(schema.to_map(sites.coords[:, : schema.space])[:, :1]))
        is_longitude = (((columns - longitude + 180) % 360 - 180).abs() < 1e-3).all(0)
        columns = longitude.where(is_longitude & (columns.std(0) > 1.01 * longitude.std()), columns)
    return columns.to(sites.coords)


def _refuse_empty(labels: list[Any], is_empty: Tensor, cause: str) -> None:
    if empty := [label for label, own in zip(labels, is_empty.tolist(), strict=True) if own]:
        raise ValueError(f"an average needs some weight in each group, but {abridge(empty)} has none: {cause}")


def read_above(model: Model, above: Any) -> float | None:
    if above is None:
        return None
    model.data.refuse_classes("above=", "their plain totals are the area of each")
    if len(limits := read_thresholds(model, above, "above")) != 1:
        raise ValueError(f"above takes one number; got {len(limits)}")
    return float(limits[0])


class Averages(NamedTuple):
    """Each is ``[areas]`` or ``[areas, q]``, and the last two have a further dimension for the levels or thresholds."""

    mean: Tensor
    stddev: Tensor
    quantiles: Tensor
    above: Tensor


class Wanted(NamedTuple):
    """The levels of the quantiles, the thresholds, and the draws to take where block kriging is not exact."""

    levels: np.ndarray
    thresholds: np.ndarray
    num_draws: int
    seed: int


def read_areas(
    model: Model, points: dict[str, Any], weights: np.ndarray, sizes: list[int], above: float | None
) -> tuple[Sites, Groups]:
    """From the keywords of `Stack.predict`, a weight for each point, and each area's number of consecutive points."""
    sites = read_targets(model, **points).sites
    area = torch.from_numpy(np.arange(len(sizes)).repeat(sizes)).to(sites.coords.device)
    return sites, Groups(area, sites.coords.new_tensor(weights), len(sizes), above)


def average(model: Model, sites: Sites, groups: Groups, wanted: Wanted) -> Averages:
    """Of the areas from `read_areas`, some of which may have no points."""
    sizes = groups.group.bincount(minlength=groups.count).tolist()
    if not (groups.are_plain and _is_linear(model)) or max(sizes) > _LARGEST_BLOCK or min(sizes) == 0:
        return _by_draws(model, sites, groups, wanted)
    (member,), batches = model.all_members(), _batches(sizes, _POINTS_AT_ONCE)
    return concatenate(
        [_by_block_kriging(member, sites[rows], groups.weights[rows], own, wanted) for rows, own in batches]
    )


def _is_linear(model: Model) -> bool:
    """True if a sum is a Student t under each candidate: the response is the signal, and has one sill."""
    member, *others = model.all_members()
    has_one_sill = member.local is None or not member.local.varies
    return model.family.linear and not others and not isinstance(member, Cokriging) and has_one_sill


def _batches(sizes: list[int], limit: int) -> Iterator[tuple[slice, list[int]]]:
    """Whole areas, with about `limit` points in all."""
    ends = np.cumsum(sizes)
    for areas in np.split(np.arange(len(sizes)), np.flatnonzero(np.diff(ends // limit)) + 1):
        yield slice(int(ends[areas[0]]) - sizes[areas[0]], int(ends[areas[-1]])), [sizes[area] for area in areas]


def _by_block_kriging(member: Member, sites: Sites, weights: Tensor, sizes: list[int], wanted: Wanted) -> Averages:
    """Under each candidate, w′signal is a t with the location w′m and the squared scale σ̂² w′Cw."""
    predictor, locs, variances = member.predictor(), [], []
    for mean, covariances in predictor.joint(sites, sizes):
        locs.append(torch.stack([w @ own for w, own in zip(weights.split(sizes), mean.split(sizes), strict=True)]))
        variances.append(torch.stack([w @ C @ w for w, C in zip(weights.split(sizes), covariances, strict=True)]))
    shape, rate = predictor.posterior.shape, predictor.posterior.rate
    scale = (torch.stack(variances, -1)[:, None] * (rate / shape).mT).clamp_min(torch.finfo(rate.dtype).tiny).sqrt()
    found = StudentTMixture(predictor.weights, 2 * shape[:, 0], torch.stack(locs, -1).squeeze(1), scale.squeeze(1))
    above = 1 - found[..., None].cdf(wanted.thresholds)
    return Averages(found.mean, found.stddev, found.quantiles(wanted.levels).movedim(0, -1), above)


def _by_draws(model: Model, sites: Sites, groups: Groups, wanted: Wanted) -> Averages:
    draws = total_draws(model, sites, groups, wanted.num_draws, wanted.seed, None)
    above = (draws[..., None] > draws.new_tensor(wanted.thresholds)).to(draws).mean(0)
    quantiles = quantiles_of(draws, wanted.levels).movedim(0, -1)
    return Averages(_mean(model, sites, groups, draws), draws.std(0), quantiles, above)
