"""The figures of a fit of classes or grades."""

from collections.abc import Iterator
from typing import cast

import numpy as np

from .. import plot
from ..api import Stack
from ..api.views import ranked_effects
from ..distributions import ClassMixture
from ..plot.classes import class_colours
from ..plot.common import array, label_axes, plain_values, set_ticks
from ..plot.maps import Coded
from .brief import Brief
from .curves import MOST_EFFECTS, effects
from .maps import Maps
from .pictures import Picture, new_axes, with_legend_below
from .places import Places


def class_maps(stack: Stack, brief: Brief) -> Iterator[Picture]:
    """Covariates are not known between the sites, so with any it shows the sites alone."""
    data, places = stack.data, Places.of(stack.data)
    classes, name = cast(ClassMixture, stack.held_out).scheme, data.schema.outcome
    if data.schema.given_covariates.names:
        likeliest = Coded(array(stack.held_out.mean.argmax(1)), classes)
        reading = "A whole map needs the covariates everywhere, so this shows each site as the others predict it."
        yield Picture(places.draw(places.points, likeliest, name), "The likeliest class", reading)
    else:
        yield from Maps(stack, brief).of_classes(name)


def observed_classes(stack: Stack) -> Picture:
    places, classes = Places.of(stack.data), cast(ClassMixture, stack.held_out).scheme
    ax = places.draw(places.points, Coded(array(classes.positions(stack.data.y)), classes), stack.data.schema.outcome)
    return Picture(ax, "What was observed", "The class at each site.")


def class_effects(stack: Stack) -> list[Picture]:
    """A figure for each covariate, with a line for each class. Grades have one signal, as a number has."""
    names, found = stack.data.schema.outcomes, []
    for column in ranked_effects(stack)[:MOST_EFFECTS] if names else ():
        (values, effect), ax = stack.effect(column), new_axes(3.4)
        x = np.arange(len(values)) if isinstance(values, list) else plain_values(values)
        for line, colour in zip(array(effect.mean).T, class_colours(len(names), False), strict=True):
            ax.plot(x, line, "o" if isinstance(values, list) else "-", color=colour, markersize=4)
        if isinstance(values, list):
            step = -(-len(values) // 20)
            ax.set_xticks(x[::step], values[::step], rotation=40, ha="right", fontsize="small", parse_math=False)
        else:
            set_ticks(ax, x, show_year=False)
        label_axes(ax, column, "effect on each class's score")
        reading = "A class is likelier where its score is above the others'. The colours are those of the maps."
        found.append(Picture(ax, f"The effect of {column}", reading))
    return found if names else effects(stack, None)


def class_checks(stack: Stack) -> Iterator[Picture]:
    held_out, y, places = stack.held_out, stack.data.y, Places.of(stack.data)
    yield Picture(
        plot.confusion(held_out, y, ax=new_axes(4.4)),
        "Confusion",
        "Each site was predicted without its own row. Those on the diagonal got their true class as the likeliest.",
    )
    yield Picture(
        with_legend_below(plot.calibration(held_out, y, ax=new_axes(4.2))),
        "Calibration",
        "A class that is given a chance of 0.7 should be the true one 7 times in 10, so the line should stay near the "
        "grey band.",
    )
    chances = array(held_out.log_prob(y).exp())
    order = np.argsort(-chances)  # so that the surprises lie on top
    yield Picture(
        places.draw(places.points[order], chances[order], "chance of the true class", cmap="viridis", vmin=0, vmax=1),
        "Surprises",
        "Dark sites had a class that the others did not foresee. A lone one may be mislabelled.",
    )
