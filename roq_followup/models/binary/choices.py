"""What a binary's analysis is asked for: the waveform, and the ranges of the prior."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

from ...data.files import COSMIC_EXPLORER
from ...fitting.interface import Model
from .calibration import Envelopes
from .sites import Sites

# By (precessing, tides).
APPROXIMANTS = {
    (False, False): "IMRPhenomXAS",
    (True, False): "IMRPhenomXPHM",
    (False, True): "IMRPhenomXAS_NRTidalv2",
    (True, True): "IMRPhenomXP_NRTidalv2",
}
WITH_TIDES = {"chirp_mass": (0.9, 2.2), "mass_ratio": (0.125, 1.0), "max_spin": 0.4, "distance": (1.0, 1000.0)}
WITH_A_BLACK_HOLE = {"chirp_mass": (1.2, 8.0), "mass_ratio": (0.05, 1.0), "max_spin": 0.99, "distance": (1.0, 3000.0)}
# NRTidalv2 ends a signal where two stars would touch, which is far too early beside a black hole.
BLACK_HOLE_APPROXIMANT = "IMRPhenomNSBH"
ANY_DISTANCE = (1.0, 15000.0)
REFERENCE_FREQUENCY = 20.0  # Hz, at which the spins and the phase are given by default.


@dataclass(frozen=True)
class Choices(Model):
    """The settings of `model.Binary`. `unset` names those that the user left open: the data may change no others.

    `max_spin` and `max_lambda` serve both bodies, unless the lighter has its own. A binary is `tracked` if it
    lasts so long, or is so loud, that `roq_network.tracking` must sample it.
    """

    chirp_mass: tuple[float, float] = (5.0, 200.0)
    mass_ratio: tuple[float, float] = (0.05, 1.0)
    max_spin: float = 0.99
    max_lambda: float = 5000.0
    distance: tuple[float, float] = (10.0, 15000.0)
    euclidean: bool = False
    window: float = 0.15
    precessing: bool = False
    tides: bool = False
    approximant: str = APPROXIMANTS[False, False]
    glitches: bool = False
    calibration: Envelopes = ()
    unset: tuple[str, ...] = ()
    lighter_max_spin: float | None = None
    lighter_max_lambda: float | None = None
    sky: tuple[float, float] | None = None
    reference_frequency: float = REFERENCE_FREQUENCY
    other_approximants: tuple[str, ...] = ()
    site: Sites = field(default_factory=dict)
    fixed_patterns: bool = False
    tracked: bool = False

    @property
    def sites(self) -> dict[str, Any]:
        sites: dict[str, Any] = {name: name for name in COSMIC_EXPLORER}
        if self.site:
            from roq_network import Site

            sites |= {name: Site(**numbers) for name, numbers in self.site.items()}
        return sites

    @property
    def max_spins(self) -> tuple[float, float]:
        return self.max_spin, self.max_spin if self.lighter_max_spin is None else self.lighter_max_spin

    @property
    def max_lambdas(self) -> tuple[float, float]:
        return self.max_lambda, self.max_lambda if self.lighter_max_lambda is None else self.lighter_max_lambda

    def changed(self, **settings: Any) -> Self:
        """With those of these settings that the user has left open."""
        return replace(self, **{name: value for name, value in settings.items() if name in self.unset})

    def as_neutron_stars(self) -> Self:
        if self.tides or "tides" not in self.unset:
            return self
        return replace(self.changed(**WITH_TIDES), tides=True, approximant=APPROXIMANTS[self.precessing, True])

    def aligned(self) -> Self:
        """The quick model, with aligned spins and the dominant mode."""
        return replace(self, precessing=False, approximant=APPROXIMANTS[False, self.tides])

    def without_counterpart(self) -> Self:
        """With the sky free, and the distance too if it is known to a factor of 2."""
        nearest, farthest = self.distance
        return replace(self, sky=None, distance=ANY_DISTANCE if farthest < 2 * nearest else self.distance)

    @property
    def counterpart(self) -> list[str]:
        """The names of the settings that stand for one."""
        free = self.without_counterpart()
        return [name for name in ("sky", "distance") if getattr(self, name) != getattr(free, name)]

    def with_default_waveform(self) -> Self:
        return replace(self, approximant=APPROXIMANTS[self.precessing, self.tides])

    @property
    def fits_glitches(self) -> bool:
        return self.glitches or "glitches" in self.unset
