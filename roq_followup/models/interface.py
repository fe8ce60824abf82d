"""What a model gives the rest of the package.

A `Model` samples a posterior from segments of data. How it does so is its own affair: the number of its parameters
may change from sample to sample. Given one detector it is also the model of a glitch. Its `Description` tells the
warnings and the report what the samples mean, and needs no compiled code.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from ..data.layout import Layout
from ..records import Interval
from ..settings import Settings

if TYPE_CHECKING:
    from roq_burst import Rule

    from ..data.conditioning import Segment


@dataclass(frozen=True)
class Context:
    """What all fits of one trigger share.

    `gps` fixes the sky's orientation. `build_rule` takes the arguments of `roq_burst.build_rule`, and caches.
    """

    settings: Settings
    layout: Layout
    gps: float
    build_rule: Callable[..., "Rule"]
    threads: int | None = None


@dataclass(frozen=True)
class Attempt:
    """One run of a sampler.

    `goal` is the effective sample size wanted, or None for a quick fit, of which only the evidence and the burst's
    shape are used. `effort` multiplies the length that is usually enough. `snrs` is a guess at each detector's SNR,
    which may choose the coordinates and must leave the posterior alone. The sampler tells `progress` of the steps
    that are done, and their total. Where ln B against noise is plainly under `ruled_out_below`, a rival has won, and
    a quick fit is enough.
    """

    goal: int | None
    effort: int
    snrs: Mapping[str, float]
    rng: np.random.Generator
    progress: Callable[[int, int], None] | None = None
    ruled_out_below: float = -math.inf


@dataclass(frozen=True)
class Posterior:
    """Samples, their evidence against noise, and the diagnostics of the worst parameter.

    Beside the model's own columns, `samples` has ra, dec, time_offset (the burst's geocentric time after the
    trigger), log_likelihood, network_snr, and snr_H1 and so on.

    `waveforms(rows)` gives those samples' signals on all bins, shaped (rows, segments, bins). It must not use the
    quadrature, since it is the check on it.
    """

    segments: Sequence["Segment"]
    samples: dict[str, NDArray]
    log_bayes: float
    log_bayes_error: float
    ess: float
    rhat: float
    waveforms: Callable[[NDArray], NDArray]

    @property
    def best(self) -> dict[str, float]:
        """The sample of highest likelihood."""
        row = self.samples["log_likelihood"].argmax()
        return {name: float(column[row]) for name, column in self.samples.items()}

    @property
    def snrs(self) -> dict[str, float]:
        """The median SNR in each detector."""
        return {s.detector: float(np.median(self.samples[f"snr_{s.detector}"])) for s in self.segments}

    def quantiles(self, name: str) -> Interval:
        return Interval(*np.quantile(self.samples[name], [0.05, 0.5, 0.95]).tolist())


class Reconstruction(NamedTuple):
    """The data, and waveforms shaped (samples, segments, bins): of the best fit, and of some other samples."""

    segments: Sequence["Segment"]
    best: NDArray
    others: NDArray


class Extent(NamedTuple):
    """Where a fit lies: from `begin` to `end` in seconds after the trigger, about `frequency` and below `top` in Hz.

    `q` is the quality factor of the spectrogram that shows it best.
    """

    begin: float
    end: float
    frequency: float
    top: float
    q: float


class Quantity(NamedTuple):
    """A column of the samples as the report shows it. `form` is a %-format."""

    name: str
    label: str
    form: str


class Prior(NamedTuple):
    """A prior in bilby's terms: the name of its class, and the arguments."""

    kind: str
    arguments: dict[str, Any]


class Description(Protocol):
    name: str  # As in "what one sine-Gaussian does not describe".
    parameters: tuple[str, ...]  # The columns that the posterior is over.
    summarised: tuple[str, ...]  # Those of which a result keeps the quantiles.
    headline: tuple[Quantity, ...]  # Those at the head of the report, which are also kept for each lesser fit.
    shape: tuple[Quantity, ...]  # Those by which fits are compared, between detectors and between PSDs.
    aliases: Mapping[str, str]  # Further columns, each a copy of one whose name another package misreads.

    def priors(self, settings: Settings) -> dict[str, str]:
        """The priors in words."""

    def bilby_priors(self, settings: Settings) -> dict[str, Prior]:
        """Each parameter's prior, as nearly as bilby's classes can give it."""

    def places_in_prior(self, samples: Mapping[str, NDArray], settings: Settings) -> dict[str, NDArray]:
        """For each option that sets a range, where in it each sample lies, from 0 to 1."""

    def extent(self, sample: Mapping[str, float]) -> Extent: ...

    def corner_columns(self, samples: Mapping[str, Any]) -> dict[str, Any]:
        """The corner plot's columns by their labels, for the samples or for one point."""


class Model(Protocol):
    description: Description

    def prepare(self, segment: "Segment") -> Any:
        """The work on one segment that all fits to it share, such as its quadrature weights."""

    def sample(self, prepared: Mapping[str, Any], attempt: Attempt) -> Posterior:
        """Sample one signal in these detectors, given what `prepare` returned for each."""
