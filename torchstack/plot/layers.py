"""What the name of a map's layer says: its meaning in words, and its colour scale."""

import re
from itertools import product
from typing import Any

_WORDS = {
    "mean": "mean",
    "stddev": "standard deviation",
    "lower": "lower limit",
    "upper": "upper limit",
    "likeliest": "likeliest class",
    "draws": "simulated value",
    "entropy": "entropy",
    "extrapolated": "covariates beyond the samples",
    "quantile_(.+)": "{} quantile",
    "surely_above_(.+)": "surely above {}",
    "possibly_above_(.+)": "possibly above {}",
    "above_(.+)": "chance of exceeding {}",
    "probability_(.+)": "chance of {}",
}


def in_words(name: str, subject: str | None) -> str:
    """Any other name stays as it is. The `subject` is what was predicted, unless the name starts with that."""
    for prefix, (pattern, words) in product(("()", "(.+?)_"), _WORDS.items()):
        if found := re.fullmatch(prefix + pattern, name):
            outcome, *values = found.groups()
            if pattern.startswith("quantile") and re.fullmatch(r"0\.\d+", values[0]):
                values = [f"{100 * float(values[0]):g}%"]
            subject = outcome or subject
            return f"{subject}: " * bool(subject and name != "extrapolated") + words.format(*values)
    return name


def is_mask(name: str) -> bool:
    return bool(re.fullmatch("extrapolated|(.+_)?(surely|possibly)_above_.+", name))


def scale_of(name: str) -> dict[str, Any]:
    """Matplotlib's keywords. A chance runs from 0 to 1, however little of that a map has."""
    return {"vmin": 0, "vmax": 1} if re.fullmatch("(.+_)?(above|probability)_.+", name) else {}
