"""Strain in memory: a `Strain`, or a time series of gwpy's or PyCBC's. Neither package is imported."""

import hashlib
import math
import re
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..errors import InputError
from ..options import as_number
from .series import LOWEST_RATE, Series


@dataclass(frozen=True, eq=False)
class Strain:
    """One detector's strain as an array, for `follow_up`.

    Parameters
    ----------
    samples : array_like
        Calibrated strain, neither whitened nor rescaled, evenly spaced in time. NaN or a mask marks a gap.
    start : float
        The GPS time of the first sample.
    rate : float
        The sampling rate, in Hz.

    Raises
    ------
    InputError
        If the samples are not one real series, or `start` or `rate` cannot be what it stands for.
    """

    samples: ArrayLike
    start: float
    rate: float

    def __post_init__(self) -> None:
        start = as_number(self.start, "s")
        if not 0 <= start < math.inf:
            raise InputError(f"Strain's start is {self.start!r}; give the GPS time of the first sample")
        rate = as_number(self.rate, "Hz")
        if not LOWEST_RATE <= rate < math.inf:
            raise InputError(f"Strain's rate is {self.rate!r}; give samples a second, {LOWEST_RATE:g} or more")
        object.__setattr__(self, "samples", _real_samples(self.samples, "Strain"))
        object.__setattr__(self, "start", start)
        object.__setattr__(self, "rate", rate)


def read_memory(value: Any, label: str) -> Series:
    """What a reader would find in a file of this strain. `label` names it in messages."""
    if isinstance(value, Strain):
        return _series(np.asarray(value.samples), value.start, value.rate)
    kind = type(value)
    if hasattr(kind, "frequencies") or hasattr(kind, "sample_frequencies"):
        raise InputError(f"{label} is a {kind.__name__}, a function of frequency; give the strain against time")
    if hasattr(kind, "t0") and hasattr(kind, "dt"):
        return _from_gwpy(value, label)
    if hasattr(value, "start_time") and hasattr(value, "delta_t"):  # PyCBC's
        return _series(_real_samples(value, label), as_number(value.start_time, "s"), 1 / float(value.delta_t))
    raise InputError(
        f"{label} is of type {kind.__name__}, which has no start or rate; give a gwpy or PyCBC TimeSeries, a path, "
        "or Strain(samples, start, rate)"
    )


def _from_gwpy(series: Any, label: str) -> Series:
    samples = _real_samples(series.value, label)
    try:
        start = float(series.t0.to_value("s"))
        rate = 1 / float(series.dt.to_value("s"))
    except (AttributeError, ValueError) as error:  # Uneven times have no dt, and another unit does not convert.
        raise InputError(f"{label} is not evenly sampled in time; resample it, and fill gaps with NaN") from error
    named = re.match(r"([A-Z]\d|[A-Z]{2,4}\d{1,2})(:|$)", str(series.channel or series.name))
    # gwpy assumes 1 Hz when it was not told the rate.
    return _series(samples, start, None if rate == 1 else rate, named[1] if named else None)


def _real_samples(values: Any, label: str) -> NDArray[np.float64]:
    try:
        samples = np.asarray(values)
    except ValueError as error:
        raise InputError(f"{label} has rows of unequal length; give one series of real samples") from error
    if samples.ndim != 1 or samples.size < 2 or samples.dtype.kind not in "fiu":
        raise InputError(
            f"{label} has samples of shape {samples.shape} and type {samples.dtype}; give one series of real numbers"
        )
    samples = np.ascontiguousarray(samples, dtype=np.float64)
    return np.where(values.mask, np.nan, samples) if np.ma.is_masked(values) else samples


def _series(samples: NDArray, start: float, rate: float | None, detector: str | None = None) -> Series:
    digest = hashlib.sha256(samples.data).hexdigest()[:16]
    return Series(
        channel=f"samples with SHA-256 {digest}",
        size=samples.size,
        load=partial(_load, samples),
        detector=detector,
        start=start,
        rate=rate,
        digest=digest,
    )


def _load(samples: NDArray, first: int, stop: int) -> NDArray:
    return samples[first:stop]
