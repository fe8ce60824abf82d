"""What an analyst can choose."""

import math
import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .errors import InputError, option

MAX_DELAY = 0.0215  # s: light crosses the Earth's radius in less.
ENVELOPE_WIDTHS = 4  # Beyond 4 α a template has 2e-8 of its energy.
BAND_CLEARANCE = 1.1  # The band reaches this factor beyond f0, so no template's peak is cut.
MAX_WAVELETS = 120  # The cost of a move grows as the cube of the count.
MAX_WAVELET_DETECTORS = 8
MIN_F0_RATIO = 1.5  # The default range of f0 is at least this wide, however slow the strain.
MIN_Q = 1.0  # Below it the two quadratures are too unlike for a phase to mean much.
# Far beyond any use, and short of where the arithmetic overflows or a filter cannot be made.
LIMITS = {
    "f0": (0.01, 1e7),
    "q": (MIN_Q, 1e9),
    "hrss": (1e-100, 1e10),  # The marginal likelihood holds (hrss / ASD)⁸, and an ASD may be 1e-27.
    "band": (0.01, 1e7),
    "window": (1e-9, 15.0),  # The longest segment holds no more.
    "effective_samples": (1, 1_000_000),
    "wavelets": (0, MAX_WAVELETS),
}
BYTES_PER_EFFECTIVE_SAMPLE = 16_000  # At the peak, when the rows are written out as text.


@dataclass(frozen=True)
class Settings:
    """The prior's ranges, the band and the sampler's goal."""

    f0: tuple[float, float] = (32.0, 512.0)
    q: tuple[float, float] = (2.0, 30.0)
    hrss: tuple[float, float] = (1e-23, 1e-19)
    window: float = 0.1
    band: tuple[float, float] | None = None
    effective_samples: int = 1000
    background: int = 0
    seed: int = 0
    wavelets: int = 60
    subtract: tuple[str, ...] = ()
    # The wavelets have wider ranges than the sine-Gaussian, unless f0, q or window is given.
    wavelet_f0: tuple[float, float] = (24.0, 512.0)
    wavelet_q: tuple[float, float] = (1.5, 30.0)
    wavelet_window: float = 0.5

    @classmethod
    def from_options(cls, options: Mapping[str, Any], highest_f0: float = math.inf) -> "Settings":
        """Check what a user gave. An option that is absent or None keeps its default.

        The default f0 ends at `highest_f0`, if that is lower.
        """
        given: dict[str, Any] = {
            name: check(name, options[name]) for name, check in OPTIONS.items() if options.get(name) is not None
        }
        for_wavelets = {f"wavelet_{name}": given[name] for name in ("f0", "q", "window") if name in given}
        default = cls._with_f0_below(highest_f0)
        if "band" in given and "f0" not in given:
            lowest = min(max(default.wavelet_f0[0], BAND_CLEARANCE * given["band"][0]), default.f0[0])
            for_wavelets["wavelet_f0"] = (lowest, default.wavelet_f0[1])
        settings = replace(default, **given, **for_wavelets)
        if settings.subtract and not settings.wavelets:
            raise InputError(f"{option('subtract')} takes away a fit of wavelets; drop it or {option('wavelets', 0)}")
        if settings.q[0] < MIN_Q:
            raise InputError(f"{option('q')} must start at {MIN_Q:g} or more: a shorter burst does not oscillate")
        if settings.effective_samples < 1:
            raise InputError(f"{option('effective_samples')} needs a positive number")
        for name, (least, most) in LIMITS.items():
            for value in np.ravel(np.array(given.get(name, []), dtype=float)):
                if not least <= value <= most:
                    raise InputError(
                        f"{option(name)} must lie within {least:.10g} to {most:.10g}, but got {value:.10g}"
                    )
        _check_memory(settings.effective_samples)
        return settings

    @classmethod
    def _with_f0_below(cls, highest_f0: float) -> "Settings":
        top = min(cls.f0[1], highest_f0)
        bottom = min(cls.f0[0], top // MIN_F0_RATIO)
        return cls(f0=(bottom, top), wavelet_f0=(min(cls.wavelet_f0[0], bottom), top))

    def for_wavelets(self) -> "Settings":
        """These settings, with the wavelets' ranges in the place of the sine-Gaussian's."""
        return replace(self, f0=self.wavelet_f0, q=self.wavelet_q, window=self.wavelet_window)

    @property
    def reach(self) -> float:
        """How far from the trigger a template can still be felt, in seconds."""
        return self.window + MAX_DELAY + ENVELOPE_WIDTHS * self.q[1] / (2 * math.pi * self.f0[0])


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


def _check_memory(effective_samples: int) -> None:
    """Memory would otherwise run out only after the sampling."""
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    most = memory // BYTES_PER_EFFECTIVE_SAMPLE
    if effective_samples > most:
        raise InputError(
            f"this machine's {memory / 1e9:.1f} GB of memory cannot hold so many samples; "
            f"lower {option('effective_samples')} to {most} or less"
        )


def _checked_range(name: str, value: Any) -> tuple[float, float]:
    unit = {"f0": "Hz", "band": "Hz", "hrss": "Hz(-1/2)"}.get(name, "")
    ends = [as_number(end, unit) for end in value] if np.iterable(value) and not isinstance(value, str) else []
    if len(ends) != 2 or not 0 < ends[0] < ends[1] < math.inf:
        raise InputError(f"{option(name)} needs two numbers with 0 < LOW < HIGH, but got {value!r}")
    return ends[0], ends[1]


def _checked_seconds(name: str, value: Any) -> float:
    if not 0 < as_number(value, "s") < math.inf:
        raise InputError(f"{option(name)} needs a positive number of seconds, but got {value!r}")
    return as_number(value, "s")


def _checked_count(name: str, value: Any) -> int:
    if isinstance(value, str) or not as_number(value).is_integer():
        raise InputError(f"{option(name)} needs a whole number, but got {value!r}")
    if value < 0:
        raise InputError(f"{option(name)} cannot be negative")
    return int(value)


def _checked_detectors(name: str, value: Any) -> tuple[str, ...]:
    names = list(value) if np.iterable(value) and not isinstance(value, str) else [value]
    if not all(isinstance(item, str) for item in names):
        raise InputError(f"{option(name)} needs a detector such as 'L1', or a list of them, but got {value!r}")
    return tuple(dict.fromkeys(item.upper() for item in names))


# Each option that is a setting, and its check.
OPTIONS = {
    "f0": _checked_range,
    "q": _checked_range,
    "hrss": _checked_range,
    "band": _checked_range,
    "window": _checked_seconds,
    "effective_samples": _checked_count,
    "background": _checked_count,
    "seed": _checked_count,
    "wavelets": _checked_count,
    "subtract": _checked_detectors,
}
