"""LAL's waveform in the parameters that are sampled, and the columns that follow from those."""

import copy
import inspect
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

import roq_network as rn
from roq_network.lal_models import physics_of

from ...errors import InputError, option
from . import prior
from .choices import Choices
from .inspiral import SUN

_SAMPLED_FOR = {"a_1": "size_1", "a_2": "size_2", "tilt_1": "chi_1", "tilt_2": "chi_2", "phi_jl": "late_phi_jl"}
_SWITCHES = {"precession": "precessing", "tides": "tides"}

_LATE = 60.0  # Hz, about which a light binary's precession is measured...
_FASTEST = 0.3  # ...unless the orbit is by then faster than this, in units of c.
_GAUSS_LEGENDRE = np.polynomial.legendre.leggauss(3)


def physics(approximant: str) -> dict[str, bool]:
    """The switches `precessing` and `tides`, as the approximant has them."""
    try:
        kinds = physics_of(approximant)
    except ValueError as error:
        raise InputError(f"{error}; change {option('approximant')}") from error
    return {switch: kind in kinds for kind, switch in _SWITCHES.items()}


class Waveform:
    """A model for `roq_network`. With one mode it leaves out the inclination, which is then integrated over.

    A precessing spin is sampled by its aligned part χ, and by the quantile `size` of its size a given that. The data
    fix a sum of the two χ, which is a plane in these and a funnel in a and the tilt. For an isotropic spin of uniform
    size, ln a is uniform from ln |χ| up, so the two priors are independent.

    The precession's phase φ_JL at 20 Hz winds round as the masses change. So it is sampled about where the data
    measure it, as `late_phi_jl`. The two differ by a function of the other parameters, and both are uniform.
    """

    def __init__(self, model: Choices) -> None:
        has = physics(model.approximant)
        for kind, switch in _SWITCHES.items():
            if getattr(model, switch) and not has[switch]:
                raise InputError(
                    f"{model.approximant} has no {kind}; change {option('approximant')}, or drop {option(switch)}"
                )
        self.has_one_mode = not model.precessing and "higher modes" not in physics_of(model.approximant)
        self.max_spin = model.max_spin
        self.precessing = model.precessing
        self.__name__ = model.approximant
        self.lal: Any = rn.lal_waveform(
            model.approximant,
            prior.REFERENCE_FREQUENCY,
            dominant_mode=self.has_one_mode,
            precessing=model.precessing,
            tides=model.tides,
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
            columns["a_1"], columns["tilt_1"] = self._spin(columns["chi_1"], columns.pop("size_1"))
            columns["a_2"], columns["tilt_2"] = self._spin(columns["chi_2"], columns.pop("size_2"))
            columns["phi_jl"] = (columns.pop("late_phi_jl") - precession_until_late(columns)) % (2 * np.pi)
        return columns

    def _spin(self, chi: Any, size: Any) -> tuple[Any, Any]:
        """Its size and its tilt."""
        a = (abs(chi) + 1e-12) ** (1 - size) * (self.max_spin + 1e-12) ** size
        return a, np.arccos(chi / a)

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
            weighted = (1 + 12 * q) * columns["lambda_1"] + (q + 12) * q**4 * columns["lambda_2"]
            columns["lambda_tilde"] = 16 / 13 * weighted / (1 + q) ** 5
        columns["mass_1"] = columns["chirp_mass"] * (1 + q) ** 0.2 / q**0.6
        columns["mass_2"] = q * columns["mass_1"]
        columns["total_mass"] = columns["mass_1"] + columns["mass_2"]
        columns["redshift"] = prior.redshift(columns["luminosity_distance"])
        for name in ("chirp_mass", "mass_1", "mass_2", "total_mass"):
            columns[f"{name}_source"] = columns[name] / (1 + columns["redshift"])
        columns["time_offset"] = columns.pop("tc") + (start - gps)
        columns["geocent_time"] = gps + columns["time_offset"]
        del columns["amplitude"]
        return columns


def precession_until_late(columns: Mapping[str, NDArray]) -> NDArray:
    """The angle through which the orbit precesses after the reference frequency, roughly (Apostolatos et al. 1994).

    In units of the total mass, Ω = (2 + 3q/2) J v⁶ for J = |L + S| and L = η / v, and dv/dt = (32/5) η v⁹ (1 + ...).
    """
    q = columns["mass_ratio"]
    eta = q / (1 + q) ** 2
    first = np.cbrt(np.pi * SUN * columns["chirp_mass"] / eta**0.6 * prior.REFERENCE_FREQUENCY)
    last = np.maximum(np.minimum(first * np.cbrt(_LATE / prior.REFERENCE_FREQUENCY), _FASTEST), first)
    places, weights = _GAUSS_LEGENDRE
    v = first + (last - first) * (places[:, None] + 1) / 2
    along = (columns["chi_1"] + q**2 * columns["chi_2"]) / (1 + q) ** 2
    across = columns["a_1"] * np.sin(columns["tilt_1"]) / (1 + q) ** 2
    rate = (2 + 1.5 * q) * np.hypot(eta / v + along, across) * v**6
    spin_orbit = (113 * along + 75 * eta * (columns["chi_1"] + columns["chi_2"])) / 12
    slowing = 1 + (743 / 336 + 11 * eta / 4) * v**2 - (4 * np.pi - spin_orbit) * v**3
    return (last - first) / 2 * (weights @ (rate * slowing / (32 / 5 * eta * v**9)))
