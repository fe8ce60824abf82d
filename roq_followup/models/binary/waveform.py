"""LAL's waveform in the parameters that are sampled, and the columns that follow from those."""

import inspect
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

import roq_network as rn
from roq_network.lal_models import physics_of

from ...errors import InputError, option
from . import prior

if TYPE_CHECKING:
    from .model import Binary

_SAMPLED_FOR = {"a_1": "size_1", "a_2": "size_2", "tilt_1": "chi_1", "tilt_2": "chi_2"}
_SWITCHES = {"precession": "precessing", "tides": "tides"}


class Waveform:
    """A model for `roq_network`. With one mode it leaves out the inclination, which is then integrated over.

    A precessing spin is sampled by its aligned part χ, and by the quantile `size` of its size a given that. The data
    fix a sum of the two χ, which is a plane in these and a funnel in a and the tilt. For an isotropic spin of uniform
    size, ln a is uniform from ln |χ| up, so the two priors are independent.
    """

    def __init__(self, model: "Binary") -> None:
        try:
            physics = physics_of(model.approximant)
        except ValueError as error:
            raise InputError(f"{error}; change {option('approximant')}") from error
        self.warnings = []
        for kind, switch in _SWITCHES.items():
            if getattr(model, switch) and kind not in physics:
                raise InputError(
                    f"{model.approximant} has no {kind}; change {option('approximant')}, or drop {option(switch)}"
                )
            if kind in physics and not getattr(model, switch):
                self.warnings.append(
                    f"{model.approximant} has {kind}, which this run leaves out. To fit it, add {option(switch, True)}."
                )
        self.has_one_mode = not model.precessing and "higher modes" not in physics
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
        names = ["f", *(_SAMPLED_FOR.get(name, name) for name in list(inspect.signature(self.lal).parameters)[1:])]
        self.__signature__ = inspect.Signature(
            [inspect.Parameter(n, inspect.Parameter.POSITIONAL_OR_KEYWORD) for n in names]
        )

    def __call__(self, f: NDArray, *values: float) -> Any:
        if not self.precessing:
            return self.lal(f, *values)
        chirp_mass, mass_ratio, size_1, size_2, chi_1, chi_2, *rest = values
        a_1, tilt_1 = self._spin(chi_1, size_1)
        a_2, tilt_2 = self._spin(chi_2, size_2)
        return self.lal(f, chirp_mass, mass_ratio, a_1, a_2, tilt_1, tilt_2, *rest)

    def _spin(self, chi: Any, size: Any) -> tuple[Any, Any]:
        """Its size and its tilt."""
        a = (abs(chi) + 1e-12) ** (1 - size) * (self.max_spin + 1e-12) ** size
        return a, np.arccos(chi / a)

    def columns(self, sampled: Mapping[str, NDArray], start: float, gps: float) -> dict[str, NDArray]:
        """Under bilby's names. The sampler's tc counts from `start`."""
        columns = dict(sampled)
        q = columns["mass_ratio"]
        if self.precessing:
            columns["a_1"], columns["tilt_1"] = self._spin(columns["chi_1"], columns.pop("size_1"))
            columns["a_2"], columns["tilt_2"] = self._spin(columns["chi_2"], columns.pop("size_2"))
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
