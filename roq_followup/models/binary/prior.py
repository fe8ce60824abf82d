"""A binary's priors, which are by default those of the LIGO-Virgo-KAGRA catalogues."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...outputs.bilby_result import Prior, between
from .choices import Choices

REFERENCE_FREQUENCY = 20.0  # Hz, at which the spins and the phase are given.
# Planck 2015, as the catalogues have it.
HUBBLE_CONSTANT = 67.9  # km / s / Mpc
MATTER = 0.3065
_LIGHT = 299_792.458  # km / s
_POINTS = 401  # Of a density that bilby is given as a table.


class _Cosmos(NamedTuple):
    distance: NDArray  # Mpc
    redshift: NDArray
    density: NDArray  # Of sources in luminosity distance, for a constant rate in comoving volume and source time.


@functools.cache
def _cosmos() -> _Cosmos:
    """In a flat universe, d_L = (1 + z) d_C with d_C = (c / H₀) ∫ dz / E(z), and dN ∝ d_C² dd_C / (1 + z)."""
    z = np.append(0.0, np.geomspace(1e-8, 200, 6000))
    slope = _LIGHT / HUBBLE_CONSTANT / np.sqrt(MATTER * (1 + z) ** 3 + 1 - MATTER)
    comoving = np.append(0.0, np.cumsum((slope[1:] + slope[:-1]) / 2 * np.diff(z)))
    return _Cosmos((1 + z) * comoving, z, comoving**2 * slope / (1 + z) / (comoving + (1 + z) * slope))


def redshift(distance: NDArray) -> NDArray:
    return np.interp(distance, _cosmos().distance, _cosmos().redshift)


def distance_density(model: Choices) -> Callable[[NDArray], NDArray]:
    return np.square if model.euclidean else lambda distance: np.interp(distance, _cosmos().distance, _cosmos().density)


def _aligned_spin(model: Choices) -> tuple[float, float, Callable[[NDArray], NDArray]]:
    """The part along the orbit's axis of an isotropic spin whose size is uniform."""
    return -model.max_spin, model.max_spin, lambda chi: -np.log(np.abs(chi) / model.max_spin)


def for_sampling(model: Choices, chirp_mass: tuple[float, float], has_one_mode: bool) -> dict[str, Any]:
    """As `roq_network` takes them, over the parameters of `Waveform`."""
    turn = (0.0, 2 * math.pi, "periodic")
    prior: dict[str, Any] = {
        "chirp_mass": (*chirp_mass, lambda mass: mass),
        "mass_ratio": (*model.mass_ratio, lambda q: (1 + q) ** 0.4 / q**1.2),
        "chi_1": _aligned_spin(model),
        "chi_2": _aligned_spin(model),
        "phase": turn,
        "luminosity_distance": (*model.distance, distance_density(model)),
    }
    if model.precessing:
        prior |= {"size_1": (0.0, 1.0), "size_2": (0.0, 1.0), "phi_12": turn, "late_phi_jl": turn}
    if model.tides:
        prior |= dict.fromkeys(("lambda_1", "lambda_2"), (0.0, model.max_lambda))
    if not has_one_mode:
        prior["theta_jn"] = (0.0, math.pi, np.sin)
    return prior


def share_of_chirp_mass(model: Choices, low: Any, high: Any) -> Any:
    """Of the prior, which is uniform in the component masses, between these."""
    return (high**2 - low**2) / (model.chirp_mass[1] ** 2 - model.chirp_mass[0] ** 2)


def in_words(model: Choices) -> dict[str, str]:
    spins = f"isotropic, with sizes uniform up to {model.max_spin:g}"
    cosmology = f"H₀ = {HUBBLE_CONSTANT} km/s/Mpc and Ωm = {MATTER}"
    volume = "Euclidean volume" if model.euclidean else "comoving volume and source time"
    nearest, farthest = model.distance
    words = {
        "Masses": "uniform in both, in the detector's frame, with a chirp mass of {:g} to {:g} M☉ and a ratio of "
        "{:g} to {:g}".format(*model.chirp_mass, *model.mass_ratio),
        "Spins": spins if model.precessing else f"the aligned parts of spins that are {spins}",
        "Distance": f"uniform in {volume}, from {nearest:g} to {farthest:g} Mpc. Redshifts are for {cosmology}",
        "Sky and orientation": "isotropic",
        "Time": f"uniform at the Earth's centre, within {model.window:g} s of the trigger",
    }
    if model.tides:
        words["Tides"] = f"each deformability uniform from 0 to {model.max_lambda:g}"
    return words | {"Waveform": f"{model.approximant}, with the spins and the phase at {REFERENCE_FREQUENCY:g} Hz"}


def for_bilby(model: Choices, gps: float) -> dict[str, Prior]:
    def table(low: float, high: float, density: Callable[[NDArray], NDArray]) -> Prior:
        x = np.linspace(low, high, _POINTS - 1)  # An even number of them leaves out a spin of 0.
        return Prior("Interped", {"xx": x.tolist(), "yy": np.abs(density(x)).tolist()})

    turn = between("Uniform", 0.0, 2 * math.pi, "periodic")
    polar = between("Sine", 0.0, math.pi)
    priors = {
        "chirp_mass": Prior("PowerLaw", {"alpha": 1, "minimum": model.chirp_mass[0], "maximum": model.chirp_mass[1]}),
        "mass_ratio": table(*for_sampling(model, model.chirp_mass, True)["mass_ratio"]),
    }
    if model.precessing:
        priors |= dict.fromkeys(("a_1", "a_2"), between("Uniform", 0.0, model.max_spin))
        priors |= {"tilt_1": polar, "tilt_2": polar, "phi_12": turn, "phi_jl": turn}
    else:
        priors |= dict.fromkeys(("chi_1", "chi_2"), table(*_aligned_spin(model)))
    if model.tides:
        priors |= dict.fromkeys(("lambda_1", "lambda_2"), between("Uniform", 0.0, model.max_lambda))
    return priors | {
        "theta_jn": polar,
        "phase": turn,
        "luminosity_distance": table(*model.distance, distance_density(model)),
        "ra": turn,
        "dec": between("Cosine", -math.pi / 2, math.pi / 2),
        "psi": between("Uniform", 0.0, math.pi, "periodic"),
        "geocent_time": between("Uniform", gps - model.window, gps + model.window),
    }
