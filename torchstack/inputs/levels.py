"""When two values are the same level of a class, whatever their types and spellings."""

import datetime
import re
import unicodedata
from collections.abc import Callable
from contextlib import suppress
from decimal import Decimal
from typing import Any

import numpy as np

MOST_LEVELS = 5000  # of any column; each is a column of the design, and time grows as their square


def as_label(value: object) -> str:
    """One spelling for a level, whether it comes as 2, 2.0 or "2", and however its accents are composed."""
    value = value.decode(errors="replace") if isinstance(value, bytes) else value
    text = str(int(value)) if isinstance(value, float) and value.is_integer() else str(value)
    return unicodedata.normalize("NFC", text)


def meaning(label: str) -> Any:
    """What a level is, whatever its type was: a number, a time or text. A fraction has float32's digits."""
    text = {"True": "1", "False": "0"}.get(label, label)
    if re.fullmatch(r"[-+]?\d+(\.0*)?", text):
        return Decimal(text)
    if re.fullmatch(r"[-+]?\d*\.\d+", text):
        return Decimal(f"{float(text):.7g}")
    if re.fullmatch(r"[(\[][-+\d.]+, [-+\d.]+[)\]]", text):  # an interval, as from `pandas.cut`
        return re.sub(r"\.0(?!\d)", "", text)
    with suppress(ValueError):
        return datetime.datetime.fromisoformat(text)
    return text


def level_finder(levels: list[str]) -> Callable[[Any], int | None]:
    """From an item to the position of its level: by its label, or else by a `meaning` that only one level has."""
    by_label = {as_label(level): code for code, level in enumerate(levels)} | {x: code for code, x in enumerate(levels)}
    by_meaning: dict[Any, int | None] = {}
    for code, key in enumerate(map(meaning, levels)):
        by_meaning[key] = None if key in by_meaning else code
    return lambda item: by_label.get(item, by_label.get(as_label(item), by_meaning.get(meaning(as_label(item)))))


def number_levels(items: list[Any], levels: list[str]) -> np.ndarray:
    """Each item's position among the levels. Those that are new are numbered on from the last."""
    find, new, codes = level_finder(levels), dict[str, int](), {}
    for item in dict.fromkeys(items):
        codes[item] = new.setdefault(as_label(item), len(levels) + len(new)) if (code := find(item)) is None else code
    return np.fromiter(map(codes.__getitem__, items), np.int64, len(items))


def in_order(labels: set[str]) -> list[str]:
    """Sorted, with any runs of digits as numbers."""

    def key(label: str) -> tuple[list[Any], str]:
        return [int(part) if j % 2 else part for j, part in enumerate(re.split(r"(\d+)", label))], label

    return sorted(labels, key=key)
