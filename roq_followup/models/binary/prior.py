"""A binary's priors, which are by default those of the LIGO-Virgo-KAGRA catalogues."""

import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...outputs.bilby_result import Prior, between
from .choices import Choices

# Planck 2015, as the catalogues have it.
HUBBLE_CONSTANT = 67.9  # km / s / Mpc
MATTER = 0.3065
_POINTS = 2000  # Of a density that bilby is given as a table. An even number leaves out a spin of 0.


class _Cosmos(NamedTuple):
    distance: NDArray  # Mpc
    redshift: NDArray
    density: NDArray  # Of sources in luminosity distance, for a constant rate in comoving volume and source time.


@functools.cache
def _cosmos() -> _Cosmos:
    """dN ∝ dV_C / (1 + z). Tables are quicker than astropy's own inverse, and it takes a while to import."""
    from astropy.cosmology import FlatLambdaCDM

    cosmology = FlatLambdaCDM(H0=HUBBLE_CONSTANT, Om0=MATTER)
    z = np.append(0.0, np.geomspace(1e-6, 200, 6000))
    distance = cosmology.luminosity_distance(z).value
    return _Cosmos(distance, z, cosmology.differential_comoving_volume(z).value / (1 + z) / np.gradient(distance, z))


def redshift(distance: NDArray) -> NDArray:
    return np.interp(distance, _cosmos().distance, _cosmos().redshift)


def distance_density(model: Choices) -> Callable[[NDArray], NDArray]:
    return np.square if model.euclidean else lambda distance: np.interp(distance, _cosmos().distance, _cosmos().density)


class Density(NamedTuple):
    """One parameter's prior, which holds it fixed if the ends are equal. `kind` is bilby's name for it."""

    low: float
    high: float
    shape: Callable[[NDArray], NDArray] = np.ones_like  # Not normalised.
    kind: str = "Uniform"
    is_periodic: bool = False

    @property
    def table(self) -> tuple[NDArray, NDArray]:
        x = np.linspace(self.low, self.high, _POINTS)
        return x, np.abs(self.shape(x))

    def log_density(self, values: NDArray) -> NDArray:
        if self.low == self.high:
            return np.zeros(values.size)
        x, y = self.table
        return np.log((np.interp(values, x, y) if self.kind == "Interped" else self.shape(values)) / np.trapezoid(y, x))

    def for_sampling(self) -> Any:
        if self.kind == "Uniform":
            return self.low, self.high, "periodic" if self.is_periodic else "uniform"
        return self.low, self.high, self.shape

    def for_bilby(self) -> Prior:
        if self.low == self.high:
            return Prior("DeltaFunction", {"peak": self.low})
        if self.kind == "Interped":
            return Prior(self.kind, dict(zip(("xx", "yy"), (column.tolist() for column in self.table), strict=True)))
        prior = between(self.kind, self.low, self.high, "periodic" if self.is_periodic else None)
        return prior._replace(arguments=prior.arguments | {"alpha": 1}) if self.kind == "PowerLaw" else prior


_TURN = Density(0.0, 2 * math.pi, is_periodic=True)
_POLAR = Density(0.0, math.pi, np.sin, "Sine")
_ZERO = Density(0.0, 0.0)


def _aligned_spin(most: float) -> Density:
    """The part along the orbit's axis of an isotropic spin whose size is uniform."""
    return Density(-most, most, lambda chi: -np.log(np.abs(chi) / most), "Interped") if most else _ZERO


def stated(model: Choices, gps: float = 0.0) -> dict[str, Density]:
    """The whole prior but that of calibration, under bilby's names."""
    priors = {
        "chirp_mass": Density(*model.chirp_mass, lambda mass: mass, "PowerLaw"),
        "mass_ratio": Density(*model.mass_ratio, lambda q: (1 + q) ** 0.4 / q**1.2, "Interped"),
    }
    for n, most in enumerate(model.max_spins, 1):
        if model.precessing:
            priors |= {f"a_{n}": Density(0.0, most), f"tilt_{n}": _POLAR if most else _ZERO}
        else:
            priors[f"chi_{n}"] = _aligned_spin(most)
    if model.precessing:
        priors |= {"phi_12": _TURN, "phi_jl": _TURN}
    if model.tides:
        priors |= {f"lambda_{n}": Density(0.0, most) for n, most in enumerate(model.max_lambdas, 1)}
    sky = {"ra": _TURN, "dec": Density(-math.pi / 2, math.pi / 2, np.cos, "Cosine")}
    if model.sky:
        sky = {name: Density(angle, angle) for name, angle in zip(sky, model.sky, strict=True)}
    return priors | {
        "theta_jn": _POLAR,
        "phase": _TURN,
        "luminosity_distance": Density(*model.distance, distance_density(model), "Interped"),
        **sky,
        "psi": Density(0.0, math.pi, is_periodic=True),
        "geocent_time": Density(gps - model.window, gps + model.window),
    }


def for_sampling(model: Choices, chirp_mass: tuple[float, float], has_one_mode: bool) -> dict[str, Any]:
    """As `roq_network` takes them, over the parameters of `Waveform`. It has those that are left out as they are."""
    priors = stated(replace(model, chirp_mass=chirp_mass, precessing=False))
    if model.precessing:
        priors |= {f"size_{n}": Density(0.0, float(most > 0)) for n, most in enumerate(model.max_spins, 1)}
        priors |= {"phi_12": _TURN, "late_phi_jl": _TURN}
    left_out = ["psi", "geocent_time", *(() if model.sky else ("ra", "dec")), *(["theta_jn"] if has_one_mode else ())]
    return {name: each.for_sampling() for name, each in priors.items() if name not in left_out}


def for_bilby(model: Choices, gps: float) -> dict[str, Prior]:
    return {name: each.for_bilby() for name, each in stated(model, gps).items()}


def log_prior(model: Choices, gps: float, columns: Mapping[str, NDArray]) -> NDArray:
    """As bilby finds it from `for_bilby`."""
    return np.sum([each.log_density(columns[name]) for name, each in stated(model, gps).items()], axis=0)


def share_of_chirp_mass(model: Choices, low: Any, high: Any) -> Any:
    """Of the prior, which is uniform in the component masses, between these."""
    lightest, heaviest = model.chirp_mass
    return (high**2 - low**2) / (heaviest**2 - lightest**2) if lightest < heaviest else 1 + 0 * low


def _span(ends: tuple[float, float]) -> str:
    return f"{ends[0]:g} to {ends[1]:g}" if ends[0] < ends[1] else f"{ends[0]:g}"


def _limits(most: tuple[float, float]) -> str:
    return f"{most[0]:g}" if most[0] == most[1] else f"{most[0]:g} for the heavier body and {most[1]:g} for the lighter"


def in_words(model: Choices) -> dict[str, str]:
    spins = f"isotropic, with sizes uniform up to {_limits(model.max_spins)}"
    cosmology = f"H₀ = {HUBBLE_CONSTANT} km/s/Mpc and Ωm = {MATTER}"
    volume = "Euclidean volume" if model.euclidean else "comoving volume and source time"
    distance = f"uniform in {volume}, from" if model.distance[0] < model.distance[1] else "held at"
    sky = "isotropic"
    if model.sky:
        sky = "held at a right ascension of {:g} and a declination of {:g} rad, in any orientation".format(*model.sky)
    words = {
        "Masses": f"uniform in both, in the detector's frame, with a chirp mass of {_span(model.chirp_mass)} M☉ and a "
        f"ratio of {_span(model.mass_ratio)}",
        "Spins": spins if model.precessing else f"the aligned parts of spins that are {spins}",
        "Distance": f"{distance} {_span(model.distance)} Mpc. Redshifts are for {cosmology}",
        "Sky and orientation": sky,
        "Time": f"uniform at the Earth's centre, within {model.window:g} s of the trigger",
    }
    if model.tides:
        words["Tides"] = f"each deformability uniform up to {_limits(model.max_lambdas)}"
    words["Waveform"] = f"{model.approximant}, with the spins and the phase at {model.reference_frequency:g} Hz"
    return words
