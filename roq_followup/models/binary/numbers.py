"""A binary's numbers. The fields' names are the keys of result.json, so none may be renamed."""

from dataclasses import dataclass, field
from typing import NamedTuple

from numpy.typing import NDArray

from ...fitting.records import Glitch, Interval


class Quantity(NamedTuple):
    """A column of the samples, as the report shows it. The printed summary has only some."""

    name: str
    label: str
    is_printed: bool = True


QUANTITIES = {
    each.name: each
    for each in (
        Quantity("mass_1_source", "Heavier mass (M☉)"),
        Quantity("mass_2_source", "Lighter mass (M☉)"),
        Quantity("chirp_mass_source", "Chirp mass (M☉)"),
        Quantity("chirp_mass", "Chirp mass in the detector's frame (M☉)"),
        Quantity("mass_ratio", "Mass ratio"),
        Quantity("chi_eff", "Effective spin"),
        Quantity("chi_p", "Precessing spin"),
        Quantity("lambda_tilde", "Combined tidal deformability"),
        Quantity("luminosity_distance", "Luminosity distance (Mpc)"),
        Quantity("final_mass_source", "Remnant's mass (M☉)"),
        Quantity("final_spin", "Remnant's spin"),
        Quantity("radiated_energy", "Radiated energy (M☉ c²)", is_printed=False),
        Quantity("redshift", "Redshift", is_printed=False),
        Quantity("theta_jn", "Inclination (rad)", is_printed=False),
        Quantity("time_offset", "Merger at the Earth's centre, after the trigger (s)", is_printed=False),
    )
}


@dataclass(frozen=True)
class BinaryDetector:
    """Its SNR in the best fit, its lowest frequency, and the SNR of the loudest tile that the fit leaves in it."""

    snr: float
    lowest: float
    loudest_tile: float
    whitened_variance: float
    glitch: Glitch | None = None


@dataclass(frozen=True)
class Stretch:
    """The strain that one detector gave: its GPS times, which include a taper at each end, and its band."""

    begin: float
    end: float
    minimum_frequency: float
    maximum_frequency: float


@dataclass(frozen=True)
class Segment:
    """What another package needs to repeat the likelihood, under bilby's names. Outside its stretch a detector is 0."""

    start_time: float
    duration: int
    sampling_frequency: float
    roll_off: float
    detectors: dict[str, Stretch]
    waveform_band: tuple[float, float]  # The frequencies between which LAL is to be asked for the waveform.


@dataclass(frozen=True)
class CalibrationNode:
    """The prior's mean and width for the error of the amplitude, and for that of the phase."""

    frequency: float
    amplitude: tuple[float, float]
    phase: tuple[float, float]


@dataclass(frozen=True, eq=False)
class Numbers:
    """`sampled_chirp_mass` is the part of the prior's range that the search left. ln B is under the whole prior."""

    network_snr: float
    log_bayes: float
    log_bayes_error: float
    effective_samples: float
    converged: bool
    likelihood_error: float
    residual_is_noise: bool
    sky_area_50: float | None
    sky_area_90: float | None
    sky_is_trusted: bool
    quantiles: dict[str, Interval]
    best_fit: dict[str, float]
    detectors: dict[str, BinaryDetector]
    sampled_chirp_mass: tuple[float, float]
    nodes: int
    calls: int
    samples: dict[str, NDArray] = field(default_factory=dict)
    glitches: list[str] = field(default_factory=list)
    searched_chirp_mass: tuple[float, float] | None = None
    segment: Segment | None = None
    calibration: dict[str, list[CalibrationNode]] = field(default_factory=dict)

    @property
    def shown(self) -> list[Quantity]:
        return [QUANTITIES[name] for name in self.quantiles]
