"""How a fit reads its sites."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Number
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import torch
from torch import Tensor

from .arrays import as_tensor, check_option, describe_rows, refuse_rows
from .classes import Classes
from .columns import Columns, KernelCovariate
from .directions import check_longitude_first, is_latitude_first, is_north_first, names_degrees
from .geometry import WGS84, as_geometries, check_crs, has_polygons, learn_crs, read_points, reproject
from .pieces import (
    PIECES_A_NODE,
    Cut,
    Division,
    count_nodes,
    learn_depth_step,
    learn_node_area,
    read_depths,
    slice_depths,
)
from .qualifiers import read_sides
from .sites import Sites, Support
from .tables import Table, abridge, column_names
from .times import Clock

_EARTH_RADIUS = 6371.0088  # km, the mean radius
DEPTH = "depth"  # the name of its column in the design
_MAP_AXES = ["x", "y"]  # the names that projected points get


@dataclass(frozen=True)
class Schema:
    """How a fit read its input, so that new sites are read in the same way.

    Attributes:
        covariates: The columns of X, and then any depth.
        outcomes: The names of y's columns, if it has several; or of its classes, if each has a signal.
        kernel_covariates: The covariates that some term uses.
        crs: That of the points, as text, if they had one.
        unit: Its unit of length, if it is projected.
        trend: "linear", "shrunk" or "flexible". Unless it is linear, only the intercept has a flat prior.
        long_outcomes: The number of outcomes, if the rows are their long form.
        node_area: If the data has polygons, the area that one of their nodes stands for.
        depth_step: If it has depths, the thickness that a slice of an interval stands for.
        classes: If y is a class or a grade.
    """

    coords: Table
    covariates: Table
    outcome: str
    intercept: bool
    lonlat: bool
    clock: Clock | None = None
    outcomes: Sequence[str] = ()
    kernel_covariates: Sequence[KernelCovariate] = ()
    crs: str | None = None
    unit: str | None = None
    trend: str = "linear"
    long_outcomes: int = 0
    node_area: float | None = None
    depth_step: float | None = None
    classes: Classes | None = None

    @property
    def responses(self) -> Sequence[str]:
        """The names of a site's responses, if it has several: the outcomes, or the chances of the classes."""
        return self.outcomes if self.classes is None else self.classes.names

    @property
    def response_count(self) -> int:
        return len(self.responses) or 1

    @property
    def has_areas(self) -> bool:
        return self.node_area is not None

    @property
    def has_depth(self) -> bool:
        return self.depth_step is not None

    @property
    def takes_averages(self) -> bool:
        """True if its rows, and its targets, may have a `Support`."""
        return self.has_areas or self.has_depth

    @property
    def given_covariates(self) -> Table:
        """The columns of the caller's X."""
        return replace(self.covariates, names=self.covariates.names[:-1]) if self.has_depth else self.covariates

    @property
    def map_crs(self) -> str | None:
        """The CRS to which other points are taken. Plain longitudes and latitudes are WGS 84."""
        return self.crs or (WGS84 if self.lonlat else None)

    @property
    def distance_unit(self) -> str | None:
        return "km" if self.lonlat else self.unit

    @property
    def space(self) -> int:
        """The number of a kernel's columns that are space."""
        return len(self.coords.names) + self.lonlat

    @property
    def ground_axes(self) -> int:
        """The number of those that are known to share a unit, from a CRS or `lonlat`. They come first."""
        if self.lonlat:
            return 3
        return 0 if self.crs is None else 2

    @property
    def columns(self) -> Columns:
        return Columns(self.clock is not None, len(self.kernel_covariates), self.long_outcomes, self.has_depth)

    @property
    def range_units(self) -> dict[str, str | None]:
        """The unit of each kind of range that the summary shows, where it is known."""
        in_time = None if self.clock is None else self.clock.unit
        return {"range": self.distance_unit, "short range": self.distance_unit, "time range": in_time}

    @property
    def row_name(self) -> str:
        """What the summary calls the rows."""
        return " and ".join(["places" if self.has_areas else "sites", *(f"{x.value}s" for x in self.columns.axes)])

    @property
    def varying(self) -> list[int]:
        """The positions of the coefficients that vary."""
        return [covariate.position for covariate in self.kernel_covariates if covariate.varies]

    @classmethod
    def of_coords(cls, coords: Any, lonlat: bool | None, time: Any = None, depth: Any = None) -> "Schema":
        """The schema of coordinates alone."""
        check_option(lonlat, "lonlat", (None, False, True))
        geometries, crs, unit = as_geometries(coords), None, None
        if geometries is None:
            axes = Table.learn(coords, "coords")
            lonlat = _are_degrees(axes, coords) if lonlat is None else lonlat
        else:
            crs, lonlat, unit = learn_crs(geometries, bool(lonlat))
            axes = Table(["longitude", "latitude"] if lonlat else _MAP_AXES, False, {})
        if not axes.names:
            raise ValueError("coords has 0 columns; it needs at least 1")
        if lonlat and not is_latitude_first(axes.names):
            check_longitude_first(axes.names)
            if is_north_first(axes.names):
                raise ValueError(f"lonlat=True takes longitude first, but the columns {axes.names} look swapped")
        clock = None if time is None else Clock.learn(time)
        step = None if depth is None else learn_depth_step(read_depths(depth))
        covariates = Table([] if depth is None else [DEPTH], False, {})
        schema = cls(axes, covariates, "y", False, lonlat, clock, crs=crs, unit=unit, depth_step=step)
        if not has_polygons(geometries):
            return schema
        return replace(schema, node_area=learn_node_area(np.array([x.area for x in schema.read_shapes(coords)])))

    def with_given_covariates(self, table: Table) -> "Schema":
        if self.has_depth and DEPTH in table.names:
            raise ValueError(f"X has a column {DEPTH!r}, which depth= adds to the trend itself; drop it, or rename it")
        return replace(self, covariates=replace(table, names=[*table.names, *[DEPTH] * self.has_depth]))

    @property
    def coefficient_names(self) -> list[str]:
        return ["intercept"] * self.intercept + self.covariates.encoded_names

    @property
    def north_first(self) -> bool:
        """True if the fit's columns are named as north and then east. Geometries and grids are east first."""
        return (is_latitude_first if self.lonlat else is_north_first)(self.coords.names)

    def from_map(self, points: np.ndarray) -> np.ndarray:
        """Put ``[m, 2]`` points that are east first into the order of the fit's columns."""
        return points[:, ::-1] if self.north_first else points

    def to_map(self, space: Tensor) -> np.ndarray:
        """From a kernel's columns of space to the caller's, east first."""
        points = space.detach().cpu().double().numpy()
        if self.lonlat:
            x, y, z = points.T[:3]
            return np.c_[np.degrees(np.arctan2(y, x)), np.degrees(np.arctan2(z, np.hypot(x, y))), points[:, 3:]]
        return points[:, [1, 0, *range(2, self.space)]] if self.north_first else points

    def read_map_points(self, geometries: Any, argument: str) -> np.ndarray:
        """``[m, 2]``, east first and in the fit's CRS."""
        check_crs(geometries, self.crs, argument)
        return reproject(read_points(geometries, argument), geometries.crs, self.map_crs)

    def read_shapes(self, coords: Any, argument: str = "coords") -> np.ndarray:
        """Shapely's polygons and points, in the fit's CRS."""
        from .polygons import read_polygons

        return read_polygons(coords, self, argument, or_points=True)

    def read_coords(self, coords: Any, argument: str = "coords") -> Tensor:
        """The columns of space. Longitude and latitude become three, and a polygon becomes its centroid."""
        if self.has_areas and has_polygons(as_geometries(coords)):
            coords = self.from_map(np.array([x.centroid.coords[0][:2] for x in self.read_shapes(coords, argument)]))
        geometries = as_geometries(coords)
        by_name = self.coords.named and set(self.coords.names) <= set(
            column_names(coords, argument) if geometries is None else getattr(coords, "columns", ())
        )
        if geometries is not None and not by_name:
            coords = self.from_map(self.read_map_points(geometries, argument))
        points = self.coords.read(coords, argument)
        if not self.coords.named:  # otherwise the columns were picked by name
            names = column_names(coords, argument)
            if self.lonlat and not is_latitude_first(names):
                check_longitude_first(names)
            if is_north_first(names) and (self.lonlat or self.coords.names == _MAP_AXES):
                points = _swapped(points)
        if not self.lonlat:
            return points
        return _on_sphere(_swapped(points) if self.north_first else points)

    def read_places(self, coords: Any, time: Any, names: tuple[str, str] = ("coords", "time")) -> Tensor:
        """The columns of space, and then any time. `names` is what errors call the two arguments."""
        if time is None and self.clock is not None:
            raise ValueError(f"{names[1]} is needed, since the data has times")
        if time is not None and self.clock is None:
            raise ValueError(f"{names[1]} is given, but the data has no times")
        check_alignment(**dict(zip(names, (coords, time), strict=True)))
        points = self.read_coords(coords, names[0])
        if self.clock is None:
            return points
        return torch.column_stack([points, self.clock.read(time, len(points), names[1]).to(points)])

    def read_depths(self, depth: Any, count: int) -> Tensor | None:
        if depth is None and self.has_depth:
            raise ValueError("depth is needed, since the data has depths")
        if depth is not None and not self.has_depth:
            raise ValueError("depth is given, but the data has no depths; fit with depth=")
        return None if depth is None else read_depths(depth, count)

    def read(
        self, coords: Any, X: Any, relative_noise: Any, time: Any = None, depth: Any = None, *, trend: bool = True
    ) -> Sites:
        """Sites in float64. Without `trend` the design matrix is zero, and X may be left out."""
        check_alignment(coords=coords, X=X, relative_noise=relative_noise, time=time, depth=depth)
        places = self.read_places(coords, time)
        n, depths = len(places), self.read_depths(depth, len(places))
        design, groups = self._read_design(X, len(coords.points) if isinstance(coords, Cut) else n, trend)
        design, groups = design.to(places.device), None if groups is None else groups.to(places.device)
        noise = places.new_ones(n) if relative_noise is None else read_each(relative_noise, "relative_noise", places)
        if (noise < 0).any():
            raise ValueError(f"relative_noise must be 0 or greater; see {describe_rows(noise < 0)}")

        division = None
        if self.takes_averages:
            division, places, rows = self._pieces(coords, places, depths)
            design, groups = design[rows], None if groups is None else groups[rows]
            design = torch.column_stack([design, places[:, -1]]) if self.has_depth else design
        points = self.with_covariates(places, design if X is not None or trend else None)
        sites = Sites(points, design * trend, noise, groups)
        return sites if division is None or len(points) == n else _gathered(division, sites)

    def _read_design(self, X: Any, n: int, trend: bool) -> tuple[Tensor, Tensor | None]:
        """The intercept and the caller's columns; and the levels of any with random effects."""
        table = self.given_covariates
        if X is not None:
            design = table.read(X, "X")
            if len(design) != n:
                raise ValueError(f"X has {len(design)} rows, but coords has {n}")
        elif trend and (names := [name for name in table.names if name not in table.groups]):
            raise ValueError(f"X has 0 columns, but the fit used {len(names)}: {abridge(names)}")
        else:
            design = torch.zeros(n, len(table.encoded_names), dtype=torch.float64, device="cpu")
        design = torch.cat([design.new_ones(n, int(self.intercept)), design], 1)
        if not table.groups or (X is None and not trend):
            return design, None
        return design, torch.full((n, len(table.groups)), -1, device="cpu") if X is None else table.read_groups(X, "X")

    def _pieces(self, coords: Any, places: Tensor, depths: Tensor | None) -> tuple[Division, Tensor, Tensor]:
        """How the rows are cut; the place of each piece, with any depth; and its row of X."""
        division, rows = Division.even(np.ones(len(places), np.int64)), np.arange(len(places))
        if self.node_area is not None and has_polygons(as_geometries(coords)):
            from .polygons import spread_over

            shapes = self.read_shapes(coords)
            nodes, cut = count_nodes(np.array([x.area for x in shapes]), self.node_area), coords
            if not isinstance(cut, Cut):
                each = [spread_over(*own, self.map_crs) for own in zip(shapes, PIECES_A_NODE * nodes, strict=True)]
                points, weights = map(np.concatenate, zip(*each, strict=True))
                cut = Cut(None, points, weights, np.array([len(own) for own, _ in each]))
            division, rows = Division.of_areas(cut, nodes), rows.repeat(cut.sizes)
            places = torch.cat([self.read_coords(self.from_map(cut.points)), places[rows, self.space :]], 1)
            rows = np.arange(len(rows)) if cut is coords else rows
        if depths is not None and self.depth_step is not None:
            slices, middles = slice_depths(depths.to(places.device), self.depth_step)
            division, i, j = division.times(slices)
            places, rows = torch.column_stack([places[i], middles[j]]), rows[i]
        return division, places, torch.from_numpy(rows).to(places.device)

    @property
    def kernel_covariate_names(self) -> list[str]:
        return [self.coefficient_names[covariate.position] for covariate in self.kernel_covariates]

    def with_covariates(self, places: Tensor, design: Tensor | None) -> Tensor:
        """Add the switch and the kernel's covariates to some places. Without a `design`, they are at their means."""
        if not self.kernel_covariates:
            return places
        switch = torch.ones_like(places[:, 0])
        if design is None:
            standardised = [0 * switch for _ in self.kernel_covariates]
        else:
            standardised = [(design[:, x.position] - x.mean) / x.spread for x in self.kernel_covariates]
        return torch.cat([places, torch.stack([switch, *standardised], 1)], 1)

    def coefficient_sites(self, places: Tensor) -> Sites:
        """For each place and then each varying coefficient, a site whose signal is that coefficient.

        Such a site has its switch off, and one unit of its own covariate and none of any other.
        """
        steps = places.new_tensor([1 / covariate.spread for covariate in self.kernel_covariates]).diag()
        steps = steps[[j for j, covariate in enumerate(self.kernel_covariates) if covariate.varies]]
        switched_off = torch.nn.functional.pad(steps, (1, 0))
        coords = torch.cat([places.repeat_interleave(len(steps), 0), switched_off.repeat(len(places), 1)], 1)
        design = places.new_ones(len(self.coefficient_names)).diag()[self.varying]
        return Sites(coords, design.repeat(len(places), 1), places.new_ones(len(coords)))

    def find_covariate(self, column: Any, taker: str) -> tuple[str, range]:
        """A column of X by name or position: its name, and its positions in the design, one for each dummy."""
        name = self.covariates.find(column, taker)
        return name, self.positions[name]

    @property
    def positions(self) -> dict[str, range]:
        """Where each column of X is in the design."""
        found, start = {}, int(self.intercept)
        for name in self.covariates.names:
            found[name] = range(start, start := start + len(self.covariates.encode_name(name)))
        return found

    def read_outcome(self, y: Any, sites: Sites) -> Tensor:
        """``[n]``, or ``[n, q]`` for several outcomes."""
        if not self.outcomes:
            return _vector(y, "y", sites.coords)
        return _with_rows(Table.learn(y, "y").read(y, "y"), "y", sites.coords)


def _gathered(division: Division, pieces: Sites) -> Sites:
    """The rows, from their pieces. Those have the rows' own relative noise."""
    sizes, nodes, node, weights = (torch.from_numpy(x).to(pieces.coords.device) for x in division)
    support = Support(sizes, nodes, node, pieces.coords, pieces.X, weights, weights)
    centres, groups = support.average(pieces.coords), pieces.groups
    if groups is not None:
        is_mixed = support.average((groups != groups[support.firsts][support.owner]).double()) > 0
        refuse_rows(is_mixed, "a Random column has several levels within a polygon", "make it a categorical layer")
        groups = groups[support.firsts]
    support = replace(support, steps=pieces.coords - centres[support.owner])
    return Sites(centres, support.average(pieces.X), pieces.relative_noise, groups, support)


def check_alignment(**values: Any) -> None:
    """Rows are matched by position, so pandas inputs must agree on what their rows are."""
    each = [
        (name, x)
        for name, value in values.items()
        for x in (value if name == DEPTH and isinstance(value, tuple) else [value])
    ]
    indexed = [(name, value.index) for name, value in each if _is_pandas(value)]
    for name, index in indexed[1:]:
        first, reference = indexed[0]
        if len(index) == len(reference) and not index.equals(reference):
            raise ValueError(f"the pandas indexes of {first} and {name} disagree; align them, or pass arrays")


def _is_pandas(value: Any) -> bool:
    return nw.dependencies.is_pandas_like_dataframe(value) or nw.dependencies.is_pandas_like_series(value)


def _with_rows(tensor: Tensor, name: str, points: Tensor) -> Tensor:
    if len(tensor) != len(points):
        raise ValueError(f"{name} has {len(tensor)} rows, but coords has {len(points)}")
    return tensor.to(points.device)


def _vector(value: Any, name: str, points: Tensor) -> Tensor:
    table = Table.learn(value, name)
    if len(table.names) != 1:
        raise ValueError(f"{name} has {len(table.names)} columns; it must have shape [n] or [n, 1]")
    return _with_rows(table.read(value, name), name, points)[:, 0]


def read_each(value: Any, name: str, points: Tensor) -> Tensor:
    """``[n]``, from a vector, or from one number for all the points."""
    if isinstance(value, Number) or getattr(value, "shape", None) == ():
        return as_tensor(value, name).to(points.device).repeat(len(points))
    return _vector(value, name, points)


def read_mask(value: Any, name: str, points: Tensor, way_out: str) -> Tensor:
    flags = read_each(value, name, points)
    refuse_rows((flags != 0) & (flags != 1), f"{name} must be True or False", way_out)
    return flags == 1


def read_censored(censored: Any, points: Tensor) -> Tensor | None:
    """As `Observations.censored`."""
    sides = None if censored is None else read_each(read_sides(censored), "censored", points).to(torch.int8)
    return sides if sides is not None and sides.any() else None


def _are_degrees(axes: Table, coords: Any) -> bool:
    """True if columns are named as longitude and latitude, unless their values show them to be projected."""
    names = names_degrees(axes.names)
    if len(set(names)) < 2 or (axes.read(coords, "coords")[:, list(map(axes.names.index, names))].abs() > 360).any():
        return False
    if set(names) != set(axes.names[:2]):
        raise ValueError(f"coords has the degrees {names} after other columns; put them first, or pass lonlat=False")
    return True


def _swapped(points: Tensor) -> Tensor:
    return points[:, [1, 0, *range(2, points.shape[1])]]


def _on_sphere(degrees: Tensor) -> Tensor:
    if degrees.shape[1] < 2:
        raise ValueError("lonlat=True needs at least 2 columns, longitude and latitude; coords has 1")
    if (bad := degrees[:, 0].abs() > 360).any():
        raise ValueError(f"coords has longitudes beyond ±360 ({describe_rows(bad)}); lonlat=True takes degrees")
    if (bad := degrees[:, 1].abs() > 90).any():
        raise ValueError(f"coords has latitudes beyond ±90 ({describe_rows(bad)}); are the columns swapped?")
    return to_cartesian(degrees)


def to_cartesian(degrees: Tensor, north_first: bool = False) -> Tensor:
    """Points in space, in kilometres, then any further columns. All kernels suit chords; many fail on arcs."""
    degrees = _swapped(degrees) if north_first else degrees
    # One place must give one point, however it is spelt, or repeated sites would go unnoticed.
    longitude, latitude = (degrees[:, 0] % 360).deg2rad(), degrees[:, 1].deg2rad()
    ring = latitude.cos() * (degrees[:, 1].abs() < 90)
    unit = torch.stack([ring * longitude.cos(), ring * longitude.sin(), latitude.sin()], 1)
    return torch.cat([_EARTH_RADIUS * unit, degrees[:, 2:]], 1)
