"""An option of the call, which is also a flag of the command, and the checks of what a user gave for it."""

import math
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .errors import InputError, option

Limits = tuple[float, float]
_ANY: Limits = (0.0, math.inf)
ONE_OR_TWO = str.split  # The type of a flag whose second number the command joins to its first, with a space.


class Option(NamedTuple):
    """`check(name, value)` gives the value as it is kept, or raises InputError. `flag` has argparse's keywords."""

    name: str
    check: Callable[[str, Any], Any]
    help: str
    flag: dict[str, Any]


def range_option(name: str, text: str, unit: str = "", limits: Limits = _ANY, may_be_equal: bool = False) -> Option:
    """Two positive numbers, the lower first. `unit` is what astropy's quantities are converted to."""
    flag = {"type": float, "nargs": 2, "metavar": ("LOW", "HIGH")}
    return Option(name, partial(checked_range, unit=unit, limits=limits, may_be_equal=may_be_equal), text, flag)


def one_or_two_option(name: str, text: str, limits: Limits) -> Option:
    """A tuple of one number or two."""
    return Option(name, partial(_checked_one_or_two, limits=limits), text, {"type": ONE_OR_TWO, "metavar": "X"})


def sky_option(name: str, text: str) -> Option:
    return Option(name, _checked_sky, text, {"type": float, "nargs": 2, "metavar": ("RA", "DEC")})


def seconds_option(name: str, text: str, limits: Limits = _ANY) -> Option:
    return Option(name, partial(checked_seconds, limits=limits), text, {"type": float, "metavar": "SECONDS"})


def count_option(name: str, text: str, limits: Limits = _ANY) -> Option:
    return Option(name, partial(checked_count, limits=limits), text, {"type": int, "metavar": "N"})


def number_option(name: str, text: str, limits: Limits) -> Option:
    return Option(name, partial(_checked_number, limits=limits), text, {"type": float, "metavar": "X"})


def names_option(name: str, text: str) -> Option:
    """A tuple of one name or more. The flag is repeated."""
    return Option(name, _checked_names, text, {"action": "append", "metavar": "NAME"})


def detectors_option(name: str, text: str) -> Option:
    return Option(name, _checked_detectors, text, {"action": "append", "metavar": "DET"})


def switch_option(name: str, text: str) -> Option:
    return Option(name, checked_switch, text, {"action": "store_true", "default": None})


def checked(options: Iterable[Option], given: Mapping[str, Any]) -> dict[str, Any]:
    """The values of those options that were given. None stands for the default."""
    return {each.name: each.check(each.name, given[each.name]) for each in options if given.get(each.name) is not None}


def as_number(value: Any, unit: str = "") -> float:
    """The value as a float, or NaN if it is no number. Astropy's quantities and times are converted to `unit`."""
    if unit == "s" and hasattr(value, "gps"):
        value = value.gps
    elif hasattr(value, "unit") and hasattr(value, "to_value"):
        if not value.unit.is_equivalent(unit):
            raise InputError(f"the unit of {value} does not convert to {unit or 'a pure number'}; correct or drop it")
        value = value.to_value(unit)
    try:
        return math.nan if isinstance(value, bool) else float(value)
    except (TypeError, ValueError, OverflowError):
        return math.nan


def _as_list(value: Any) -> list[Any]:
    return list(value) if np.iterable(value) and not isinstance(value, str) else [value]


def checked_range(
    name: str, value: Any, unit: str = "", limits: Limits = _ANY, may_be_equal: bool = False
) -> tuple[float, float]:
    ends = [as_number(end, unit) for end in _as_list(value)]
    if len(ends) != 2 or not 0 < ends[0] <= ends[1] < math.inf or (ends[0] == ends[1] and not may_be_equal):
        order = "≤" if may_be_equal else "<"
        raise InputError(f"{option(name)} needs two numbers with 0 < LOW {order} HIGH, but got {value!r}")
    return _within(name, ends[0], limits), _within(name, ends[1], limits)


def checked_seconds(name: str, value: Any, limits: Limits = _ANY) -> float:
    if not 0 < as_number(value, "s") < math.inf:
        raise InputError(f"{option(name)} needs a positive number of seconds, but got {value!r}")
    return _within(name, as_number(value, "s"), limits)


def checked_count(name: str, value: Any, limits: Limits = _ANY) -> int:
    if isinstance(value, str) or not as_number(value).is_integer():
        raise InputError(f"{option(name)} needs a whole number, but got {value!r}")
    if value < 0:
        raise InputError(f"{option(name)} cannot be negative")
    if value == 0 and limits[0] > 0:
        raise InputError(f"{option(name)} needs a positive number")
    _within(name, float(value), limits)
    return int(value)


def checked_switch(name: str, value: object) -> bool:
    if value is not None and not isinstance(value, bool | np.bool_):
        raise InputError(f"{option(name)} needs True or False, but got {value!r}")
    return bool(value)


def _checked_number(name: str, value: Any, limits: Limits) -> float:
    if math.isnan(as_number(value)):
        raise InputError(f"{option(name)} needs a number, but got {value!r}")
    return _within(name, as_number(value), limits)


def _checked_one_or_two(name: str, value: Any, limits: Limits) -> tuple[float, ...]:
    if len(_as_list(value)) not in (1, 2):
        raise InputError(f"{option(name)} needs one number or two, but got {value!r}")
    return tuple(_checked_number(name, each, limits) for each in _as_list(value))


def _checked_sky(name: str, value: Any) -> tuple[float, float]:
    angles = [as_number(each, "rad") for each in ((value.ra, value.dec) if hasattr(value, "ra") else _as_list(value))]
    if len(angles) != 2 or not (0 <= angles[0] <= 2 * math.pi and abs(angles[1]) <= math.pi / 2):
        raise InputError(
            f"{option(name)} needs a right ascension of 0 to 2π and a declination within ±π/2, in radians, "
            f"but got {value!r}"
        )
    return angles[0], angles[1]


def _checked_names(name: str, value: Any) -> tuple[str, ...]:
    if not (_as_list(value) and all(isinstance(item, str) for item in _as_list(value))):
        raise InputError(f"{option(name)} needs a name, or a list of them, but got {value!r}")
    return tuple(dict.fromkeys(_as_list(value)))


def _checked_detectors(name: str, value: Any) -> tuple[str, ...]:
    names = _as_list(value)
    if not all(isinstance(item, str) for item in names):
        raise InputError(f"{option(name)} needs a detector such as 'L1', or a list of them, but got {value!r}")
    return tuple(dict.fromkeys(item.upper() for item in names))


def _within(name: str, value: float, limits: Limits) -> float:
    least, most = limits
    if not least <= value <= most:
        raise InputError(f"{option(name)} must lie within {least:.10g} to {most:.10g}, but got {value:.10g}")
    return value
