"""The options that set the ranges of both burst models."""

import math
from collections.abc import Sequence
from typing import Any

from ..data.layout import USABLE_RATE
from ..errors import InputError, option
from ..options import checked_range, range_option, seconds_option

BAND_CLEARANCE = 1.1  # The band reaches this factor beyond f0, so no template's peak is cut.
MIN_F0_RATIO = 1.5  # The default range of f0 is at least this wide, however slow the strain.
MIN_Q = 1.0  # Below it the two quadratures are too unlike for a phase to mean much.
# The limits are far beyond any use, and short of where the arithmetic overflows or a filter cannot be made.
F0_LIMITS = (0.01, 1e7)
Q_LIMITS = (MIN_Q, 1e9)
WINDOW_LIMITS = (1e-9, 15.0)  # The longest segment holds no more.


def _checked_q(name: str, value: Any) -> tuple[float, float]:
    if checked_range(name, value)[0] < MIN_Q:
        raise InputError(f"{option(name)} must start at {MIN_Q:g} or more: a shorter burst does not oscillate")
    return checked_range(name, value, limits=Q_LIMITS)


RANGE_OPTIONS = (
    range_option(
        "f0",
        "the range of the central frequency, in Hz, which ends lower for slow strain "
        "(default: 32 512, and 20 512 for the wavelets)",
        "Hz",
        F0_LIMITS,
    ),
    range_option("q", "the range of the quality factor (default: 2 30, and 1.5 30 for the wavelets)")._replace(
        check=_checked_q
    ),
    seconds_option(
        "window",
        "how far the geocentric time may lie from the trigger (default: 0.1, and 0.5 for the wavelets)",
        WINDOW_LIMITS,
    ),
)


def highest_f0(rates: Sequence[float]) -> float:
    """The highest central frequency that the slowest strain allows, in whole Hz."""
    return float(math.ceil(USABLE_RATE * min(rates) / BAND_CLEARANCE) - 1) if rates else math.inf


def fitted_to_rates(f0: tuple[float, float], rates: Sequence[float]) -> tuple[float, float]:
    """A default range of f0, lowered if the strain is too slow for it."""
    top = min(f0[1], highest_f0(rates))
    return min(f0[0], top // MIN_F0_RATIO), top
