"""Maps."""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PatchCollection
from matplotlib.colors import LogNorm
from matplotlib.transforms import Bbox
from torch import Tensor
from torch.distributions import Distribution

from ..distributions import ClassMixture
from ..inputs import (
    Classes,
    Schema,
    abridge,
    as_geometries,
    as_tensor,
    check_alignment,
    describe_rows,
    first_rows,
    is_north_first,
    names_degrees,
    reproject,
    sorted_labels,
)
from ..inputs.geometry import has_polygons, read_points
from ..inputs.tables import column_names
from .classes import class_legend, class_style
from .common import Literal, array, axes, label_axes, label_logs, name_of
from .layers import in_words, is_mask, scale_of

_INK, _LARGEST_DOT = 2000, 12  # in square points: all the sites' dots together, and one


def field(
    coords: Any,
    values: Any = None,
    *,
    label: str | None = None,
    sites: Any = None,
    boundary: Any = None,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Map ``[m]`` values: as cells if the sites lie on a grid, as filled polygons, or otherwise as dots.

    Args:
        coords: The sites or polygons; or, without `values`, a layer from `geo.predict_grid`.
        values: ``[m]``, or the name of a column of `coords`. Text, categories and classes get a legend.
        label: For the colour bar; by default the values' name, in words. A chance's bar runs from 0 to 1.
        sites: ``[n, 2]`` points to mark, such as the samples.
        boundary: Polygons or lines to outline, or the ``[k, 2]`` corners of one.
        ax: The axes.
        style: For Matplotlib, such as ``vmin``, ``cmap`` or ``norm="log"``.

    Example:
        >>> ax = plot.field(coords, y, label="observed")
    """
    north_first, polygons = False, as_geometries(coords) if has_polygons(as_geometries(coords)) else None
    values = _column(coords, values) if isinstance(values, str) else values
    if values is None:
        coords = coords.squeeze() if hasattr(coords, "rio") and len(coords.dims) > 2 else coords
        if not (hasattr(coords, "rio") and getattr(coords, "dims", ()) == ("y", "x")):
            raise ValueError(
                "values is needed, unless coords is a layer over y and x; select along any other dimension"
            )
        points, crs, values = np.stack(np.meshgrid(coords.x, coords.y), -1).reshape(-1, 2), coords.rio.crs, coords
        names, (colours, classes) = ["x", "y"], _read_layer(coords)
    else:
        north_first = as_geometries(coords) is None and is_north_first(column_names(coords, "coords"))
        check_alignment(coords=coords, values=values)
        places = coords if polygons is None else polygons.representative_point()
        (points, crs, names), (colours, classes) = _read(places, "coords"), _read_values(values)
    if points.shape[1] != 2 or colours.shape != (len(points),):
        raise ValueError(
            f"a map needs coords [m, 2] and values [m]; got {list(points.shape)} and {list(colours.shape)}"
        )
    ax = axes(ax)
    name = "" if getattr(values, "name", None) is None else str(values.name)
    subject = getattr(values, "attrs", {}).get("subject")
    label = label or Literal(in_words(name, subject))
    draw = partial(_draw, ax, points) if polygons is None else partial(_fill, ax, polygons)
    if classes is None:
        _colour_bar(ax, draw(colours, {"cmap": "viridis"} | ({} if "norm" in style else scale_of(name)) | style), label)
    else:
        class_legend(ax, draw(colours, class_style(classes.names, classes.ordered) | style), classes.names, label)
    size: float = _LARGEST_DOT
    if sites is not None:
        marked, source, _ = _read(sites, "sites", north_first)
        size = mark_sites(ax, reproject(marked, source, crs))
    if boundary is not None:
        draw_outline(ax, boundary, crs, north_first)
    if sites is not None or boundary is not None:
        ax.legend(
            markerscale=(_LARGEST_DOT / size) ** 0.5,
            loc="lower right",
            bbox_to_anchor=(1, 1),
            ncols=3,
            frameon=False,
            fontsize="small",
            borderaxespad=0,
        )
    names = ["longitude", "latitude"] if crs is not None and crs.is_geographic else names
    frame_map(ax, points if polygons is None else polygons.total_bounds.reshape(2, 2), names)
    return ax


def mark_sites(ax: Axes, points: np.ndarray) -> float:
    """Dots that cover about the same small share of the map, however many they are. It returns their size."""
    points = points[first_rows(points)[0]] if len(points) else points
    size = min(_INK / max(len(points), 1), _LARGEST_DOT)
    # A dot takes at least a pixel, so smaller ones fade.
    style: dict[str, Any] = {"edgecolors": "white", "linewidths": 0.3 * (size > 3), "alpha": min(size, 1)}
    ax.scatter(points[:, 0], points[:, 1], max(size, 1), "black", label="sites", **style)
    return max(size, 1)


def draw_outline(ax: Axes, boundary: Any, crs: Any = None, north_first: bool = False) -> None:
    ax.plot(*_outline(boundary, crs, north_first).T, color="0.25", linewidth=1, label="boundary")


def mean(coords: Any, prediction: Distribution, *, ax: Axes | None = None, **style: Any) -> Axes:
    """Map a prediction's mean. The keywords are those of `field`.

    Example:
        >>> ax = plot.mean(new_coords, stack.predict(new_coords, new_X))
    """
    defaults: dict[str, Any] = {"label": Literal(f"mean of {name_of(prediction)}")}
    return field(coords, prediction.mean, ax=ax, **defaults | style)


def stddev(coords: Any, prediction: Distribution, *, ax: Axes | None = None, **style: Any) -> Axes:
    """Map a prediction's standard deviation. The keywords are those of `field`.

    Example:
        >>> ax = plot.stddev(new_coords, stack.predict(new_coords, new_X))
    """
    defaults: dict[str, Any] = {"label": Literal(f"standard deviation of {name_of(prediction)}"), "cmap": "magma"}
    return field(coords, prediction.stddev, ax=ax, **defaults | style)


def likeliest(coords: Any, prediction: Distribution, *, ax: Axes | None = None, **style: Any) -> Axes:
    """Map a prediction's likeliest class, with a legend. The keywords are those of `field`.

    Example:
        >>> ax = plot.likeliest(new_coords, ts.fit(coords, y > 1, family="categorical").predict(new_coords))
    """
    if not isinstance(prediction, ClassMixture):
        raise TypeError(f"prediction must be one of classes or grades; got {type(prediction).__name__}")
    defaults: dict[str, Any] = {"label": name_of(prediction)}
    return field(coords, Coded(array(prediction.probs.argmax(-1)), prediction.scheme), ax=ax, **defaults | style)


class Coded(NamedTuple):
    """Values for `field`: positions among any classes, with NaN for none."""

    values: np.ndarray
    classes: Classes | None


def _column(table: Any, name: str) -> Any:
    if name not in (names := list(getattr(table, "columns", ()))):
        raise ValueError(
            f"values is {name!r}, but coords has {f'the columns {abridge(names)}' if names else 'no columns'}"
        )
    return table[name]


def _read_values(values: Any) -> Coded:
    if isinstance(values, Coded):
        return values
    kind = getattr(values, "dtype", None)
    if hasattr(kind, "categories"):
        classes = Classes(tuple(kind.categories), getattr(kind, "ordered", False))  # type: ignore[union-attr]
    elif not isinstance(values, Tensor) and any(isinstance(x, str) for x in np.asarray(values, object).ravel()[:1]):
        classes = Classes(tuple(sorted_labels(values, "values")[0]), False)
    else:
        return Coded(array(as_tensor(values, "values", finite=False)), None)
    return Coded(array(classes.positions(values, "values")), classes)


def _read_layer(layer: Any) -> Coded:
    values, codes = layer.to_numpy().ravel(), layer.attrs.get("flag_values", ())
    if is_mask(str(layer.name)):
        return Coded(values, Classes(("no", "yes"), True))
    names = [layer.attrs.get(f"class_{code:.12g}") for code in codes]
    if not names or None in names:
        return Coded(values, None)
    is_class = values[:, None] == codes
    classes = Classes(tuple(names), bool(layer.attrs.get("ordered")))
    return Coded(np.where(is_class.any(1), is_class.argmax(1), np.nan), classes)


def _read(coords: Any, argument: str, north_first: bool = False) -> tuple[np.ndarray, Any, list[str]]:
    """The points with east first, their CRS, and the names of their axes. `north_first` is for plain arrays."""
    if (geometries := as_geometries(coords)) is not None:
        return read_points(geometries, argument), geometries.crs, ["x", "y"]
    table = Schema.of_coords(coords, False).coords
    points, names = array(table.read(coords, argument)), table.names if table.named else []
    if is_north_first(names) if names else north_first:
        return points[:, ::-1], None, names[::-1]
    return points, None, names


def _draw(ax: Axes, points: np.ndarray, colours: np.ndarray, style: dict[str, Any]) -> Any:
    (east, column), (north, row) = (np.unique(axis, return_inverse=True) for axis in points.T)
    if min(len(east), len(north)) > 3 and len(east) * len(north) <= 5 * len(points) and len(points) > 25:
        image = np.full((len(north), len(east)), np.nan)
        image[row, column] = colours
        return ax.pcolormesh(east, north, image, shading="nearest", **style)
    dots: dict[str, Any] = {"s": np.clip(8000 / len(points), 2, 40), "linewidths": 0}
    return ax.scatter(points[:, 0], points[:, 1], c=colours, **dots | style)


def _fill(ax: Axes, polygons: Any, colours: np.ndarray, style: dict[str, Any]) -> Any:
    import shapely  # the caller's geometry brought it
    from shapely.plotting import patch_from_polygon

    shapes = shapely.normalize(polygons.to_numpy())  # so that holes wind against their shells
    if not (is_area := shapely.get_dimensions(shapes) == 2).all():
        raise ValueError(f"coords mixes polygons with other shapes ({describe_rows(~is_area)}); map each kind apart")
    limits = {name: style.pop(name, None) for name in ("vmin", "vmax")}
    edges: dict[str, Any] = {"edgecolor": "0.3", "linewidth": min(5 / len(shapes) ** 0.5, 0.5)}
    drawn = PatchCollection(list(map(patch_from_polygon, shapes)), **edges | style)
    drawn.set_array(np.ma.masked_invalid(colours))
    drawn.set_clim(**limits)
    ax.add_collection(drawn)
    ax.autoscale_view()
    return drawn


def _colour_bar(ax: Axes, drawn: Any, label: str) -> None:
    """The layout leaves it room as usual, and it then follows the map, which its aspect may have shrunk."""
    bar = ax.figure.colorbar(drawn, ax=ax).ax
    bar.set_ylabel(label, parse_math=not isinstance(label, Literal))
    if isinstance(drawn.norm, LogNorm):
        label_logs(bar.yaxis, *drawn.get_clim())

    def beside(*_: Any) -> Bbox:
        bar.set_box_aspect(None)  # the layout sets it again each time
        box, inch = ax.get_position(), 1 / ax.figure.bbox.width * ax.figure.dpi
        return Bbox.from_bounds(box.x1 + 0.12 * inch, box.y0, 0.14 * inch, box.height)

    bar.set_axes_locator(beside)


def _outline(boundary: Any, crs: Any, north_first: bool) -> np.ndarray:
    """``[k, 2]``, with a row of NaN after each ring."""
    geometries = as_geometries(boundary)
    if geometries is None and not hasattr(boundary, "geom_type"):
        corners = _read(boundary, "boundary", north_first)[0]
        return np.r_[corners, corners[:1]]
    import shapely  # the caller's geometry brought it

    parts = shapely.get_parts(boundary if geometries is None else geometries.to_numpy())
    lines = [*shapely.get_rings(parts), *parts[shapely.get_dimensions(parts) == 1]]
    points, line = shapely.get_coordinates(lines, return_index=True)
    points = reproject(points, getattr(geometries, "crs", None), crs)
    return np.insert(points, np.flatnonzero(np.diff(line)) + 1, np.nan, 0)


def frame_map(ax: Axes, points: np.ndarray, names: list[str]) -> None:
    """Give a map its true shape, and name its axes."""
    spans, latitude = np.ptp(points, axis=0), points[:, 1].mean()
    degrees = len(names) == 2 and names_degrees(names) == names and abs(latitude) < 80
    aspect = 1 / math.cos(math.radians(latitude)) if degrees else 1
    ax.set_aspect(aspect if 0 < spans.max() < 10 * spans.min() else "auto")
    ax.locator_params(nbins=4)
    ax.ticklabel_format(style="plain", useOffset=False)
    if names:
        label_axes(ax, *names)
