"""Which way a coordinate points, from its name."""

import re
from collections.abc import Sequence

import numpy as np

_LONGITUDE = re.compile(r"longitude|(?<![a-z])(lon|long|lng)(?![a-z])", re.IGNORECASE)
_LATITUDE = re.compile(r"latitude|(?<![a-z])lat(?![a-z])", re.IGNORECASE)
_WORDS = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+")  # of "utm_north", "PointY" or "Y_COORD"
_EAST = re.compile(r"(utm|coord|gps)?([xe](coord\w*|utm|pos|lon\w*)?|lng|lon\w*|east\w*)|este?|ost|rechts\w*")
_NORTH = re.compile(r"(utm|coord|gps)?([yn](coord\w*|utm|pos|lat\w*)?|lat\w*|north\w*)|norte|nord|hoch\w*")


def direction(name: str) -> str | None:
    """Return "east" or "north" if a name such as "easting", "y" or "UTM_N" says so, and otherwise None."""
    words = [word.lower() for word in _WORDS.findall(name)]
    for word in words:  # the first word decides, so that the zone in "x_utm33n" does not
        if _EAST.fullmatch(word):
            return "east"
        if _NORTH.fullmatch(word):
            return "north"
    return None


def is_north_first(names: Sequence[str]) -> bool:
    """True if the first two names mean north and then east, the reverse of the order that maps use."""
    return [direction(name) for name in names[:2]] == ["north", "east"]


def names_degrees(names: Sequence[str]) -> list[str]:
    """The first name that means longitude, and the first that means latitude."""
    found = []
    for word in (_LONGITUDE, _LATITUDE):
        found += [name for name in names if word.search(name)][:1]
    return found


def is_latitude_first(names: Sequence[str]) -> bool:
    """True if the first two names mean latitude and then longitude."""
    return len(set(names[:2])) == 2 and names_degrees(names[:2]) == [names[1], names[0]]


def check_longitude_first(names: Sequence[str]) -> None:
    if names and (names[0].lower().startswith("lat") or _LATITUDE.search(names[0])):
        raise ValueError(f"lonlat=True takes longitude first, but the columns {list(names)} look swapped")


def unbroken_longitudes(longitude: np.ndarray) -> np.ndarray:
    """From 0 to 360 if they straddle 180°."""
    return longitude % 360 if np.ptp(longitude % 360) < 0.8 * np.ptp(longitude) else longitude
