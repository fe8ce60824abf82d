"""LAL's waveform in the parameters that are sampled, and the columns that follow from those."""

import copy
import inspect
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

import roq_network as rn
from roq_network.lal_grid import Grid
from roq_network.lal_models import component_masses, physics_of

from ...data.layout import MIN_DURATION, SEISMIC_WALL, Layout
from ...errors import InputError, option
from . import prior
from .choices import REFERENCE_FREQUENCY, Choices
from .inspiral import SUN, frequency_before

_SAMPLED_FOR = {"a_1": "size_1", "a_2": "size_2", "tilt_1": "chi_1", "tilt_2": "chi_2", "phi_jl": "late_phi_jl"}
_SWITCHES = {"precession": "precessing", "tides": "tides"}

_LATE = 60.0  # Hz, about which a light binary's precession is measured...
_FASTEST = 0.3  # ...unless the orbit is by then faster than this, in units of c.
_BRIEF = 1.0  # s. A waveform in the time domain starts early enough for its mode m = 4, if it is then no longer.
# The highest frequency that it holds, in units of the inverse of its total mass. The EOB models insist on more.
_RINGDOWN, _EOB_RINGDOWN = 0.2, 0.4
_ANY_LAYOUT = Layout(MIN_DURATION, SEISMIC_WALL, 1024.0)  # For a waveform that only gives its columns.
_GAUSS_LEGENDRE = np.polynomial.legendre.leggauss(3)


def physics(approximant: str) -> dict[str, bool]:
    """The switches `precessing` and `tides`, as the approximant has them."""
    try:
        kinds = physics_of(approximant)
    except ValueError as error:
        raise InputError(f"{error}; change {option('approximant')}") from error
    return {switch: kind in kinds for kind, switch in _SWITCHES.items()}


def _grid(model: Choices, layout: Layout, chirp_mass: float) -> Grid:
    """For an approximant that LAL gives only on an even grid, and binaries of this chirp mass or more."""
    lowest = min(max(frequency_before(chirp_mass, _BRIEF), layout.low / 2), layout.low, model.reference_frequency)
    if "spins at its start" in physics_of(model.approximant):
        lowest = model.reference_frequency
        if lowest > layout.low:
            cure = f"set {option('reference_frequency', layout.low)}"
            raise InputError(f"{model.approximant} defines the spins at the frequency that it starts from; {cure}")
    ringdown = (_EOB_RINGDOWN if "EOB" in model.approximant else _RINGDOWN) / (SUN * chirp_mass * 2**1.2)
    bins = 2 ** math.ceil(math.log2(ringdown * layout.duration))  # LAL would round up to this.
    rounded = math.floor(lowest * 10) / 10 if lowest < model.reference_frequency else lowest
    return Grid(1 / layout.duration, rounded, max(bins / layout.duration, 4 * layout.low))


class Waveform:
    """A model for `roq_network`. With one mode it leaves out the inclination, which is then integrated over.

    A precessing spin is sampled by its aligned part χ, and by the quantile `size` of its size a given that. The data
    fix a sum of the two χ, which is a plane in these and a funnel in a and the tilt. For an isotropic spin of uniform
    size, ln a is uniform from ln |χ| up, so the two priors are independent.

    The precession's phase φ_JL at a low frequency winds round as the masses change. So it is sampled about where the
    data measure it, as `late_phi_jl`. The two differ by a function of the other parameters, and both are uniform.
    """

    def __init__(self, model: Choices, layout: Layout = _ANY_LAYOUT, least_chirp_mass: float | None = None) -> None:
        has = physics(model.approximant)
        for kind, switch in _SWITCHES.items():
            if getattr(model, switch) and not has[switch]:
                raise InputError(
                    f"{model.approximant} has no {kind}; change {option('approximant')}, or drop {option(switch)}"
                )
        kinds = physics_of(model.approximant)
        if "spins" not in kinds and any(model.max_spins):
            raise InputError(
                f"{model.approximant} has no spins; change {option('approximant')}, or drop {option('max_spin')}"
            )
        self.grid = _grid(model, layout, least_chirp_mass or model.chirp_mass[0]) if "grid" in kinds else None
        self.has_one_mode = not (model.precessing or self.grid or "higher modes" in kinds)
        self.max_spins = model.max_spins
        self.reference_frequency = model.reference_frequency
        self.precessing = model.precessing
        self.__name__ = model.approximant
        self.lal: Any = rn.lal_waveform(
            model.approximant,
            model.reference_frequency,
            dominant_mode=self.has_one_mode,
            precessing=model.precessing,
            tides=model.tides,
            grid=self.grid,
        )
        self.names = [_SAMPLED_FOR.get(name, name) for name in list(inspect.signature(self.lal).parameters)[1:]]
        self.__signature__ = inspect.Signature(
            [inspect.Parameter(name, inspect.Parameter.POSITIONAL_OR_KEYWORD) for name in ("f", *self.names)]
        )

    def __call__(self, f: NDArray, *values: float) -> Any:
        rows = self.at_many(f, dict(zip(self.names, np.array(values)[:, None], strict=True)))[0]
        return rows[0] if self.has_one_mode else tuple(rows)

    def at_many(self, f: NDArray, sampled: Mapping[str, NDArray]) -> NDArray:
        columns = self._physical(sampled)
        return self.lal.at_many(f, {name: columns[name] for name in self.lal.names})

    @property
    def mirror(self) -> dict[str, str]:
        return {_SAMPLED_FOR.get(name, name): change for name, change in self.lal.mirror.items()}

    @property
    def harmonics(self) -> dict[int, "Waveform"]:
        found = {}
        for order, harmonic in self.lal.harmonics.items():
            found[order] = copy.copy(self)
            found[order].lal = harmonic
        return found

    def _physical(self, sampled: Mapping[str, NDArray]) -> dict[str, NDArray]:
        columns = dict(sampled)
        if self.precessing:
            for n, most in enumerate(self.max_spins, 1):
                columns[f"a_{n}"], columns[f"tilt_{n}"] = _spin(columns[f"chi_{n}"], columns.pop(f"size_{n}"), most)
            turned = precession_until_late(columns, self.reference_frequency)
            columns["phi_jl"] = (columns.pop("late_phi_jl") - turned) % (2 * np.pi)
        return columns

    def columns(self, sampled: Mapping[str, NDArray], start: float, gps: float) -> dict[str, NDArray]:
        """Under bilby's names. The sampler's tc counts from `start`."""
        columns = self._physical(sampled)
        q = columns["mass_ratio"]
        if self.precessing:
            in_plane = [columns[f"a_{n}"] * np.sin(columns[f"tilt_{n}"]) for n in (1, 2)]
            columns["chi_p"] = np.maximum(in_plane[0], q * (4 * q + 3) / (4 + 3 * q) * in_plane[1])
        columns["chi_eff"] = (columns["chi_1"] + q * columns["chi_2"]) / (1 + q)
        if self.precessing:  # Other packages take chi_1 for a sign that the spins are aligned.
            columns["spin_1z"], columns["spin_2z"] = columns.pop("chi_1"), columns.pop("chi_2")
        if "lambda_1" in columns:
            columns["lambda_tilde"] = lambda_tilde(q, columns["lambda_1"], columns["lambda_2"])
            columns["delta_lambda_tilde"] = _delta_lambda_tilde(q, columns["lambda_1"], columns["lambda_2"])
        columns["mass_1"], columns["mass_2"] = component_masses(columns)
        columns["total_mass"] = columns["mass_1"] + columns["mass_2"]
        columns["redshift"] = prior.redshift(columns["luminosity_distance"])
        for name in ("chirp_mass", "mass_1", "mass_2", "total_mass"):
            columns[f"{name}_source"] = columns[name] / (1 + columns["redshift"])
        columns["time_offset"] = columns.pop("tc") + (start - gps)
        columns["geocent_time"] = gps + columns["time_offset"]
        del columns["amplitude"]
        return columns


def _spin(chi: NDArray, size: NDArray, most: float) -> tuple[NDArray, NDArray]:
    """Its size and its tilt."""
    if not most:
        return np.zeros(chi.size), np.zeros(chi.size)
    a = (abs(chi) + 1e-12) ** (1 - size) * (most + 1e-12) ** size
    return np.minimum(a, most), np.arccos(chi / a)


def lambda_tilde(q: NDArray, heavier: Any, lighter: Any) -> NDArray:
    return 16 / 13 * ((1 + 12 * q) * heavier + (q + 12) * q**4 * lighter) / (1 + q) ** 5


def _delta_lambda_tilde(q: NDArray, heavier: NDArray, lighter: NDArray) -> NDArray:
    """Wade et al. (2014), Eq. (6). bilby finds both deformabilities from this and the combined one."""
    eta = q / (1 + q) ** 2
    of_sum = (1 - q) / (1 + q) * (1319 - 13272 * eta + 8944 * eta**2)
    of_difference = 1319 - 15910 * eta + 32850 * eta**2 + 3380 * eta**3
    return (of_sum * (heavier + lighter) + of_difference * (heavier - lighter)) / (2 * 1319)


def precession_until_late(columns: Mapping[str, NDArray], reference: float = REFERENCE_FREQUENCY) -> NDArray:
    """The angle through which the orbit precesses after the reference frequency, roughly (Apostolatos et al. 1994).

    In units of the total mass, Ω = (2 + 3q/2) J v⁶ for J = |L + S| and L = η / v, and dv/dt = (32/5) η v⁹ (1 + ...).
    """
    q = columns["mass_ratio"]
    eta = q / (1 + q) ** 2
    first = np.cbrt(np.pi * SUN * columns["chirp_mass"] / eta**0.6 * reference)
    last = np.maximum(np.minimum(first * np.cbrt(_LATE / reference), _FASTEST), first)
    places, weights = _GAUSS_LEGENDRE
    v = first + (last - first) * (places[:, None] + 1) / 2
    along = (columns["chi_1"] + q**2 * columns["chi_2"]) / (1 + q) ** 2
    across = columns["a_1"] * np.sin(columns["tilt_1"]) / (1 + q) ** 2
    rate = (2 + 1.5 * q) * np.hypot(eta / v + along, across) * v**6
    spin_orbit = (113 * along + 75 * eta * (columns["chi_1"] + columns["chi_2"])) / 12
    slowing = 1 + (743 / 336 + 11 * eta / 4) * v**2 - (4 * np.pi - spin_orbit) * v**3
    return (last - first) / 2 * (weights @ (rate * slowing / (32 / 5 * eta * v**9)))
