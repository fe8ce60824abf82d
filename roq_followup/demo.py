"""The demonstrations: three simulated detectors, with a burst or a binary in them."""

from .data.simulation import SimulatedStrain
from .models.binary import injection as binaries
from .models.sine_gaussian.injection import EXAMPLE, simulate

GPS = 1400000000.0
DETECTORS = ("H1", "L1", "V1")
SIGNAL = EXAMPLE


def burst(seed: int) -> tuple[list[SimulatedStrain], dict[str, float]]:
    """The strain, and what is in it."""
    return simulate(DETECTORS, GPS, SIGNAL, seed), SIGNAL


def binary(seed: int) -> tuple[list[SimulatedStrain], dict[str, float]]:
    return binaries.simulate(DETECTORS, GPS, binaries.EXAMPLE, seed), binaries.with_derived(binaries.EXAMPLE)
