"""The layers of a map of classes, and their legend."""

import re
from typing import Any

import numpy as np
from torch import Tensor

from ..distributions import ClassMixture
from ..inputs import Classes

CODED = "likeliest", "draws", "quantile"  # the names of the layers that hold codes start with these
USUAL_QUANTILES = 0.025, 0.5, 0.975


def class_layers(prediction: ClassMixture) -> dict[str, Tensor]:
    return {"probability": prediction.probs, "likeliest": prediction.mode, "entropy": prediction.entropy()}


def class_levels(classes: Classes, levels: np.ndarray) -> np.ndarray:
    """Classes have no quantiles, so the usual ones are left out. Any others are for the prediction to refuse."""
    return levels[:0] if not classes.ordered and tuple(levels) == USUAL_QUANTILES else levels


def legend(classes: Classes) -> dict[str, Any]:
    """A coded layer's attributes: CF's flags, which cannot hold spaces, and each code's whole name."""
    flags = " ".join(re.sub(r"\s+", "_", name) or "_" for name in classes.names)
    names = {f"class_{code:.12g}": name for code, name in zip(classes.codes, classes.names, strict=True)}
    return {"flag_values": classes.codes, "flag_meanings": flags, "ordered": int(classes.ordered)} | names


def with_legends(layers: Any, classes: Classes | None) -> Any:
    """For a dataset."""
    for name, layer in layers.variables.items():
        if classes is not None and name in layers.data_vars and str(name).startswith(CODED):
            layer.attrs |= legend(classes)
    return layers
