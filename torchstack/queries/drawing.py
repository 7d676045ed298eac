"""The generator and the bar for joint draws."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch

from ..inputs import as_count
from ..models import Model
from ..runtime.batching import progress_bar, require_memory, showing
from ..solvers import Drawing


def require_draws(model: Model, count: int, values: int) -> None:
    """Refuse too many draws, which each keep their parameters and so many values of each outcome."""
    q, width = model.data.schema.response_count, max(member.problem.regression.width for member in model.all_members())
    work, way_out = f"{count:,} draws of {values:,} values", "lower num_draws, or use totals() if you want sums"
    require_memory(40 * count * q * (values + q + width), model.gap.device, work, way_out)


@contextmanager
def drawing_for(
    model: Model, values: int, seed: int | None, progress: bool | None, **options: Any
) -> Iterator[Drawing]:
    """For draws that hold this many values of each outcome. Without a seed, the global generator gives one."""
    seed = int(torch.randint(2**62, (), device="cpu")) if seed is None else as_count(seed, "seed", 0)
    steps = 2 * values * model.data.schema.response_count * len(model.sections())  # the errors, and then all the rest
    with showing(progress), progress_bar(steps, "draws") as bar:
        bar.unit_scale = True
        yield Drawing(torch.Generator(model.gap.device).manual_seed(seed), bar, **options)
