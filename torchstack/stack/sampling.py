"""Joint draws at any number of sites."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from ..inputs import as_count, check_option, having_warned
from ..models import Model
from ..runtime.batching import progress_bar, require_memory
from ..runtime.modes import full_precision
from ..solvers import Drawing
from .targets import read_targets

if TYPE_CHECKING:
    from .stack import Stack


@contextmanager
def drawing_for(
    model: Model, values: int, seed: int | None, progress: bool | None, **options: Any
) -> Iterator[Drawing]:
    """For draws that hold this many values of each outcome. Without a seed, the global generator gives one."""
    check_option(progress, "progress", (None, True, False))
    seed = int(torch.randint(2**62, (), device="cpu")) if seed is None else as_count(seed, "seed", 0)
    steps = 2 * values * model.data.y[0].numel() * len(model.sections())  # the errors, and then all the rest
    with progress_bar(steps, "draws", progress) as bar:
        bar.unit_scale = True
        yield Drawing(torch.Generator(model.gap.device).manual_seed(seed), bar, **options)


@torch.no_grad()
@full_precision()
def draw_map(stack: "Stack", count: int, seed: int | None, coords: Any, X: Any, options: dict[str, Any]) -> Tensor:
    """``[count, m]`` joint draws of what `Stack.predict` gives for these keywords. That has checked them."""
    sizes: dict[str, Any] = {name: options.get(name) for name in ("relative_noise", "trials", "exposure")}
    model, target = stack.model, options.get("target", "outcome")
    with having_warned():
        targets = read_targets(model, coords, X, options.get("time"), **sizes, trend=target != "latent")
    m, way_out = len(targets.sites), "lower num_draws, or map a part at a time"
    require_memory(
        40 * count * m * model.data.y[0].numel(), model.gap.device, f"{count:,} maps of {m:,} cells", way_out
    )
    with drawing_for(model, count * m, seed, options.get("progress")) as drawing:
        draws = model.draw(count, targets, drawing, response=target == "response")
    return getattr(draws, target if target in ("signal", "latent") else "outcome")
