"""The sine-Gaussian's numbers, and their keys in result.json. Users' files hold those, so none may be renamed."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from ...fitting.records import Interval, from_stored, to_stored
from ...fitting.samples import read_samples

SHAPE = ("f0", "q", "hrss")  # The parameters of which every fit keeps the quantiles...
SUMMARISED = (*SHAPE, "ellipticity", "time_offset")  # ...and those of which the main one does.


@dataclass(frozen=True)
class FitSummary:
    """One fit in a few numbers. The SNR is that of its best sample, and ln B is against noise."""

    network_snr: float
    log_bayes: float
    log_bayes_error: float
    quantiles: dict[str, Interval]
    converged: bool


@dataclass(frozen=True)
class DetectorSummary:
    """A detector's SNR in the coherent fit, its own fit, and where its strain and PSD came from."""

    snr: float
    alone: FitSummary
    whitened_variance: float
    strain: str
    psd: str


@dataclass(frozen=True)
class Subnetwork:
    """The coherent fit to all detectors but one, and its ln B against glitches in those."""

    fit: FitSummary
    log_bayes_coherent: float


@dataclass(frozen=True, eq=False)
class Numbers(FitSummary):
    """`Result` describes each."""

    log_bayes_coherent: float | None
    log_bayes_coherent_error: float | None
    best_fit: dict[str, float]
    effective_samples: float
    rhat: float | None
    quadrature_error: float
    detectors: dict[str, DetectorSummary]
    without: dict[str, Subnetwork]
    psd_dependence: dict[str, FitSummary]
    samples: dict[str, NDArray]


def to_keys(numbers: Numbers) -> dict[str, Any]:
    """Each fit's quantiles stand beside its other numbers, and the samples have a file of their own."""

    def flat(fit: dict[str, Any]) -> dict[str, Any]:
        return {key: value for key, value in fit.items() if key != "quantiles"} | fit["quantiles"]

    keys = flat(to_stored({name: value for name, value in vars(numbers).items() if name != "samples"}))
    for detector in keys["detectors"].values():
        detector["alone"] = flat(detector["alone"])
    keys["without"] = {name: flat(rest.pop("fit")) | rest for name, rest in keys["without"].items()}
    keys["psd_dependence"] = {label: flat(fit) for label, fit in keys["psd_dependence"].items()}
    return keys


def from_keys(stored: Mapping[str, Any], folder: Path) -> Numbers:
    def nested(fit: Mapping[str, Any], names: tuple[str, ...] = SHAPE) -> dict[str, Any]:
        return {**fit, "quantiles": {name: fit[name] for name in names}}

    keys = nested(stored, SUMMARISED)
    keys["detectors"] = {name: each | {"alone": nested(each["alone"])} for name, each in stored["detectors"].items()}
    keys["without"] = {name: rest | {"fit": nested(rest)} for name, rest in stored["without"].items()}
    keys["psd_dependence"] = {label: nested(fit) for label, fit in stored["psd_dependence"].items()}
    numbers = from_stored(Numbers, keys | {"samples": {}})
    numbers.samples.update(read_samples(folder, numbers.quantiles))
    return numbers
