"""The black hole that two black holes leave, by LAL's fits to numerical relativity."""

from collections.abc import Mapping

import lalsimulation
import numpy as np
from numpy.typing import NDArray


def remnant(columns: Mapping[str, NDArray]) -> dict[str, NDArray]:
    """Its mass and the radiated energy, in M☉ in the source's frame, and its spin.

    The fits are for aligned spins (Jiménez-Forteza et al. 2017). The spins' sum in the orbit's plane is added to the
    remnant's in quadrature, as the catalogues do (Johnson-McDaniel et al. 2016).
    """
    q = columns["mass_ratio"]
    is_precessing = "a_1" in columns
    aligned = [columns[f"spin_{n}z" if is_precessing else f"chi_{n}"] for n in (1, 2)]
    eta = np.minimum(q / (1 + q) ** 2, 0.25)
    kept = np.vectorize(lalsimulation.SimIMRPhenomXFinalMass2017)(eta, *aligned)
    spin = np.vectorize(lalsimulation.SimIMRPhenomXFinalSpin2017)(eta, *aligned)
    if is_precessing:
        first, second = (columns[f"a_{n}"] * np.sin(columns[f"tilt_{n}"]) for n in (1, 2))
        in_plane = np.abs(first + q**2 * second * np.exp(1j * columns["phi_12"])) / (1 + q) ** 2
        spin = np.minimum(np.hypot(spin, in_plane), 1.0)
    total = columns["total_mass_source"]
    return {"final_mass_source": kept * total, "final_spin": spin, "radiated_energy": (1 - kept) * total}
