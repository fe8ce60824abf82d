"""The demonstrations: three simulated detectors, with a burst or a binary in them. LAL is loaded only to make one."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from .data.simulation import SimulatedStrain

GPS = 1400000000.0
DETECTORS = ("H1", "L1", "V1")


def burst(seed: int) -> tuple[list["SimulatedStrain"], dict[str, float]]:
    """The strain, and what is in it."""
    from .models.sine_gaussian.injection import EXAMPLE, simulate

    return simulate(DETECTORS, GPS, EXAMPLE, seed), EXAMPLE


def binary(seed: int) -> tuple[list["SimulatedStrain"], dict[str, float]]:
    from .models.binary.injection import EXAMPLE, simulate, with_derived

    return simulate(DETECTORS, GPS, EXAMPLE, seed), with_derived(EXAMPLE)
