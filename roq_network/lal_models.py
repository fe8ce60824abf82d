"""LAL's binaries as models."""

import functools
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

import roq_burst as rb
from roq_burst import _require

from .kernels.polarisation import INCLINATION, polarisation_factors
from .rules import Model
from .sky import import_lal


def lal_waveform(approximant: str, reference_frequency: float = 20.0, *, dominant_mode: bool = False) -> Model:
    """One of LAL's frequency-domain binaries with aligned spins, as a model at a distance of 1 Mpc.

    The model is ``model(f, chirp_mass, mass_ratio, chi_1=0, chi_2=0, theta_jn=0, phase=0)`` and returns
    ``(plus, cross)``. The parameters are bilby's, with the chirp mass in solar masses in the detector's frame. It takes
    frequencies in any order, and is zero at 0 Hz and beyond the approximant's own cut-off.

    Parameters
    ----------
    approximant : LAL's name, such as "IMRPhenomXAS" or "IMRPhenomXHM".
    reference_frequency : Where the phase is defined, in Hz.
    dominant_mode : Give the face-on plus alone, without theta_jn, for `roq_burst.build_rule` and
        ``polarisation="inclination"``. `sample` then integrates over the inclination. An approximant with higher modes
        is refused.
    """
    _require(rb._numbers(reference_frequency, "reference_frequency") > 0, "reference_frequency must be positive")
    generate = functools.partial(_lal_polarisations, _lal_approximant(approximant), float(reference_frequency))

    def both(
        f: NDArray,
        chirp_mass: float,
        mass_ratio: float,
        chi_1: float = 0.0,
        chi_2: float = 0.0,
        theta_jn: float = 0.0,
        phase: float = 0.0,
    ) -> tuple[NDArray, NDArray]:
        return generate(f, chirp_mass, mass_ratio, chi_1, chi_2, theta_jn, phase)

    def face_on(
        f: NDArray, chirp_mass: float, mass_ratio: float, chi_1: float = 0.0, chi_2: float = 0.0, phase: float = 0.0
    ) -> NDArray:
        return generate(f, chirp_mass, mass_ratio, chi_1, chi_2, 0.0, phase)[0]

    f = np.linspace(30.0, 100.0, 8)
    try:
        inclined, h = both(f, 10.0, 0.4, theta_jn=1.0), face_on(f, 10.0, 0.4)
    except ValueError as error:
        raise ValueError(f"LAL cannot give {approximant} at chosen frequencies, as a quadrature needs") from error
    p, c = polarisation_factors(INCLINATION, 1.0)
    has_one_mode = np.abs(np.subtract(inclined, [p * h, -1j * c * h])).max() <= 1e-7 * np.abs(h).max()
    _require(has_one_mode or not dominant_mode, f"{approximant} has higher modes; leave out dominant_mode=")
    model: Any = face_on if dominant_mode else both
    model.__name__ = approximant
    return model


def _lal_approximant(name: str) -> int:
    import_lal()
    import lalsimulation

    number = getattr(lalsimulation, name, None) if isinstance(name, str) else None
    known = isinstance(number, int) and 0 <= number < lalsimulation.NumApproximants
    known = known and lalsimulation.SimInspiralImplementedFDApproximants(number)
    if not (known and number is not None and lalsimulation.GetStringFromApproximant(number) == name):
        raise ValueError(f"{name!r} is not one of LAL's frequency-domain approximants, such as 'IMRPhenomXAS'")
    return number


def _lal_polarisations(
    approximant: int,
    reference_frequency: float,
    f: ArrayLike,
    chirp_mass: float,
    mass_ratio: float,
    chi_1: float,
    chi_2: float,
    theta_jn: float,
    phase: float,
) -> tuple[NDArray, NDArray]:
    """LAL wants increasing positive frequencies, of which the first is below the cut-off.

    So it is handed one of its own first, and the rest in order.
    """
    import lal
    import lalsimulation

    if not (chirp_mass > 0 and 0 < mass_ratio <= 1 and abs(chi_1) <= 1 and abs(chi_2) <= 1):
        point = rb._describe(
            ("chirp_mass", "mass_ratio", "chi_1", "chi_2"), np.array([chirp_mass, mass_ratio, chi_1, chi_2])
        )
        raise ValueError(f"no binary has {point}: mass_ratio is at most 1, and spins lie between -1 and 1")
    frequencies = np.asarray(f, float)
    places: Any = slice(1, None)
    is_plain = frequencies[0] > 0 and (frequencies[1:] > frequencies[:-1]).all()
    if not is_plain:
        _require(frequencies.min() >= 0, "the frequencies must not be negative")
        positive = frequencies > 0
        frequencies, order = np.unique(np.where(positive, frequencies, reference_frequency), return_inverse=True)
        places = order + 1
    sequence = lal.CreateREAL8Sequence(frequencies.size + 1)
    handed = sequence.data
    handed[0] = min(frequencies[0], reference_frequency) * (1 - 1e-6)
    handed[1:] = frequencies

    heavier = chirp_mass * (1 + mass_ratio) ** 0.2 / mass_ratio**0.6 * lal.MSUN_SI
    masses, spins = (heavier, heavier * mass_ratio), (0.0, 0.0, chi_1, 0.0, 0.0, chi_2)
    try:
        plus, cross = lalsimulation.SimInspiralChooseFDWaveformSequence(
            phase, *masses, *spins, reference_frequency, 1e6 * lal.PC_SI, theta_jn, None, approximant, sequence
        )
    except RuntimeError as error:
        raise ValueError(f"LAL refuses chirp_mass={chirp_mass:g}, mass_ratio={mass_ratio:g}: {error}") from error
    pair = plus.data.data[places], cross.data.data[places]
    return pair if is_plain else (pair[0] * positive, pair[1] * positive)
