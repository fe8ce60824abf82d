"""Records that any model may have, and how one is read back from result.json."""

import dataclasses
import math
import types
import typing
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

CREATOR = "roq-followup"  # As the FITS and HDF5 files name it.
FORMAT_VERSION = 2  # Of a result's files. Renaming or dropping a key or a column needs a new one, and a migration.
CLEANED_STRAIN = "Cleaned strain: "  # It begins a warning that concerns only the strain that is written.


class Interval(NamedTuple):
    """The 5, 50 and 95 % quantiles of a parameter."""

    low: float
    median: float
    high: float

    @classmethod
    def of(cls, samples: ArrayLike) -> "Interval":
        return cls(*np.quantile(np.asarray(samples), [0.05, 0.5, 0.95]).tolist())


@dataclass(frozen=True)
class Trial:
    """The analysis at other times. `gps` has each detector's, and `kind` is "off source" or "time slide"."""

    gps: dict[str, float]
    kind: str
    network_snr: float
    log_bayes: float
    log_bayes_coherent: float | None
    statistic: float
    converged: bool


@dataclass(frozen=True)
class Background:
    """The trigger's statistic, and its place among the trials'. A rank of 1 is above them all."""

    statistic: float
    rank: int
    p_value: float
    trials: list[Trial]


@dataclass(frozen=True)
class Residual:
    """What a fit leaves in one detector: its loudest tile, and the chance that noise gives that or such broad power."""

    is_noise: bool
    tile_snr: float
    tile_time: float
    tile_frequency: float
    tile_chance: float
    excess_power_chance: float


@dataclass(frozen=True)
class Glitch:
    """Its median SNR, and the seconds after the trigger at which it is loudest."""

    snr: float
    time: float


@dataclass(frozen=True)
class Detector:
    """A detector under the fit that gave the verdict, and the origins of its `strain` and its `psd`.

    Its `snr` is None if that fit is without it. `whitened_variance` is that of what the fit leaves.
    """

    snr: float | None
    whitened_variance: float
    strain: str
    psd: str
    glitch: Glitch | None = None


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Headline:
    """The numbers of the fit that gave the verdict. They stand at the top of a `Result`, which describes each."""

    network_snr: float
    log_bayes: float
    log_bayes_error: float
    log_bayes_coherent: float | None = None
    log_bayes_coherent_error: float | None = None
    effective_samples: float
    converged: bool
    rhat: float | None = None
    quadrature_error: float | None = None
    likelihood_error: float | None = None
    glitches: list[str] = dataclasses.field(default_factory=list)
    sky_is_trusted: bool = False
    sky_area_50: float | None = None
    sky_area_90: float | None = None
    approximant: str | None = None

    @classmethod
    def of(cls, numbers: Any, **others: Any) -> "Headline":
        """Those of a fit's numbers that have these names, unless `others` have them."""
        names = [field.name for field in dataclasses.fields(cls) if hasattr(numbers, field.name)]
        return cls(**{name: getattr(numbers, name) for name in names} | others)


def from_stored(kind: Any, stored: Any) -> Any:
    """The inverse of `plain`, by the annotations of `kind`. A field that a file lacks must have a default."""
    container, parts = typing.get_origin(kind), typing.get_args(kind)
    if container is types.UnionType:  # Of one kind and None.
        return None if stored is None else from_stored(parts[0], stored)
    if dataclasses.is_dataclass(kind) and isinstance(kind, type):
        hints = typing.get_type_hints(kind)
        names = [field.name for field in dataclasses.fields(kind) if field.name in stored]
        return kind(**{name: from_stored(hints[name], stored[name]) for name in names})
    if kind is Interval:
        return Interval(*(from_stored(float, item) for item in stored))
    if container is dict:
        return {key: from_stored(parts[1], item) for key, item in stored.items()}
    if container in (list, tuple):
        return container(from_stored(parts[0], item) for item in stored)
    if kind is float and stored is None:
        return math.nan
    if not isinstance(stored, int | float if kind is float else kind):
        raise TypeError(f"{stored!r} is no {kind.__name__}")
    return stored
