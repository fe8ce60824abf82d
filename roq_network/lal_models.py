"""LAL's binaries as models."""

import contextlib
import copy
import functools
import inspect
import math
from collections.abc import Iterator, Mapping, Sequence
from types import MappingProxyType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

import roq_burst as rb
from roq_burst import _require

from . import lal_grid
from .kernels.polarisation import INCLINATION, polarisation_factors
from .rules import Model
from .sky import import_lal

_MASSES = ("chirp_mass", "mass_ratio")
_ALIGNED_SPINS = ("chi_1", "chi_2")
_PRECESSING_SPINS = ("a_1", "a_2", "tilt_1", "tilt_2", "phi_12", "phi_jl")
_TIDES = ("lambda_1", "lambda_2")
_MOST_LAMBDA = 1e6  # Far beyond any star's.
_LEAST_V3_RATIO = 0.05  # Below it NRTidalv3 may put the merger before any frequency.
_TIDAL_NAMES = ("NRTidal", "NSBH", "TaylorF2")
_TABULATED_NAMES = ("_ROM", "_surrogate", "Sur")  # These read data files, which LALSuite's wheels do not hold.
# LAL 8.0 ends the whole process with these, on an ordinary binary or for want of a data file.
_CRASHING = ("PhenSpinTaylor", "PhenSpinTaylorRD", "SpinTaylorT4Fourier", "SpinTaylorT5Fourier", "TEOBResum_ROM")
_HANGING = ("TaylorT1", "EccentricTD")  # It does not return from these, on the binary that `physics_of` tries.
_HIGHEST = 2.0**20  # Hz: above every approximant's cut-off.
# Three frequencies, in units of the inverse of the total mass.
_PHENOM_P_CUT_OFF = 0.2
_BELOW_CUT_OFF = 0.05
_EARLY_INSPIRAL = 1e-4
_WITH_HARMONICS = ("IMRPhenomXPHM", "IMRPhenomXHM")  # These are a sum of terms in exp(i m phase)...
_HARMONICS = {2: ((2, 2), (3, 2)), 3: ((3, 3),), 4: ((4, 4),), 1: ((2, 1),)}  # ...which have these modes (l, m).
# Hz. IMRPhenomNSBH's time moves with its last frequency however high, so others must end it here too.
NSBH_END = 8192.0
LATEST_REFERENCE = 0.025  # In units of 1 / M. A binary may have merged by then, and LAL then fails in the time domain.
_HEAVIEST_STAR = 3.0  # In solar masses, for the waveforms of a neutron star with a black hole.
_TRIAL_GRID = lal_grid.Grid(0.5, 50.0, 8192.0)
_JUST_BELOW = 1 - 1e-6 * np.array([3, 2, 1])


def lal_waveform(
    approximant: str,
    reference_frequency: float = 20.0,
    *,
    dominant_mode: bool = False,
    precessing: bool | None = None,
    tides: bool | None = None,
    grid: tuple[float, float, float] | None = None,
) -> Model:
    """One of LAL's binaries, as a model at a distance of 1 Mpc.

    The model is ``model(f, chirp_mass, mass_ratio, chi_1=0, chi_2=0, theta_jn=0, phase=0)`` and returns
    ``(plus, cross)``. The parameters are bilby's, with the chirp mass in solar masses in the detector's frame. It takes
    frequencies in any order, and is zero at 0 Hz. The phenomenological models are also zero beyond their cut-offs.
    TaylorF2 has none and goes on past the merger, so end `f` where you trust it. Those whose names end in NSBH take no
    lambda_1 but 0, and are zero for a star of more than 3 solar masses.

    Parameters
    ----------
    approximant : LAL's name, such as "IMRPhenomXAS", "IMRPhenomXPHM" or "IMRPhenomXAS_NRTidalv2".
    reference_frequency : Where the phase and the spins are defined, in Hz.
    dominant_mode : Give the face-on plus alone, without theta_jn, for `roq_burst.build_rule` and
        ``polarisation="inclination"``. The samplers then integrate over the inclination. Higher modes and precession
        are refused.
    precessing : An approximant with precession takes a_1, a_2, tilt_1, tilt_2, phi_12 and phi_jl in the place of chi_1
        and chi_2. False leaves it out.
    tides : An approximant with tides takes lambda_1 and lambda_2 too, after the spins. False leaves them out.
    grid : For an approximant that LAL cannot give at chosen frequencies, such as "IMRPhenomTPHM" and all others in the
        time domain: the data's spacing, the frequency to start from and the highest one, in Hz. Each waveform is made
        on all those bins, and read at the nodes. It is zero if LAL fails on a binary that merges before the reference
        frequency.
    """
    _require(rb._numbers(reference_frequency, "reference_frequency") > 0, "reference_frequency must be positive")
    physics = physics_of(approximant)
    for option, wanted, kind in (("precessing", precessing, "precession"), ("tides", tides, "tides")):
        _require(kind in physics or not wanted, f"{approximant} has no {kind}; choose another, or leave out {option}=")
    precessing = "precession" in physics if precessing is None else bool(precessing)
    tides = "tides" in physics if tides is None else bool(tides)
    if "grid" in physics:
        cure = "pass grid=(spacing, lowest, highest), and leave out dominant_mode="
        _require(grid is not None and not dominant_mode, f"LAL gives {approximant} only on an even grid; {cure}")
        checked = _checked_grid(approximant, grid, reference_frequency)
        return _Binary(approximant, float(reference_frequency), precessing, tides, face_on=False, grid=checked)
    if dominant_mode:
        cure = "leave out dominant_mode=, or pass precessing=False"
        _require(not precessing, f"a precessing binary has no dominant mode; {cure}")
        _require("higher modes" not in physics, f"{approximant} has higher modes; leave out dominant_mode=")
    return _Binary(approximant, float(reference_frequency), precessing, tides, face_on=dominant_mode)


@functools.cache
def physics_of(approximant: str) -> frozenset[str]:
    """Which it has of "spins", "precession", "tides" and "higher modes". The last is found by trying.

    "grid" says that LAL gives it only on an even grid, and "spins at its start" that it has no reference frequency.
    """
    number = _approximant_number(approximant)
    import lalsimulation

    try:
        with _quietly():
            found = _physics_at_nodes(approximant) or _physics_on_a_grid(approximant)
    except ValueError as error:
        raise ValueError(_why_refused(approximant, error)) from error
    spins = lalsimulation.SimInspiralGetSpinSupportFromApproximant(number)
    declared = {"spins": spins != lalsimulation.SIM_INSPIRAL_SPINLESS}
    declared["precession"] = spins == lalsimulation.SIM_INSPIRAL_PRECESSINGSPIN
    if "grid" in found and declared["precession"]:
        defined_at = lalsimulation.SimInspiralGetSpinFreqFromApproximant(number)
        declared["spins at its start"] = defined_at == lalsimulation.SIM_INSPIRAL_SPINS_FLOW
    return found | {name for name, has_it in declared.items() if has_it}


def _physics_at_nodes(approximant: str) -> frozenset[str]:
    """It has "nodes", or is empty if LAL cannot give the waveform at chosen frequencies."""
    import lalsimulation

    binary = _Binary(approximant, 20.0, precessing=False, tides=False, face_on=False)
    if not lalsimulation.SimInspiralImplementedFDApproximants(binary.number):
        return frozenset()
    f = np.linspace(30.0, 300.0, 8)
    try:
        inclined = binary(f, 2.0, 0.4, theta_jn=1.0)
        h = binary(f, 2.0, 0.4)[0]
    except ValueError:
        if any(mark in approximant for mark in _TABULATED_NAMES):
            raise
        return frozenset()
    p, c = polarisation_factors(INCLINATION, 1.0)
    has_more_modes = np.abs(np.subtract(inclined, [p * h, -1j * c * h])).max() > 1e-7 * np.abs(h).max()
    found = {"nodes": True, "tides": binary.is_tidal, "higher modes": has_more_modes}
    return frozenset(name for name, has_it in found.items() if has_it)


def _physics_on_a_grid(approximant: str) -> frozenset[str]:
    def trial(deformability: float) -> NDArray:
        binary = _Binary(approximant, _TRIAL_GRID.lowest, False, deformability > 0, face_on=False, grid=_TRIAL_GRID)
        return binary(
            np.arange(60.0, 200.0), 8.0, 0.8, **dict.fromkeys(_TIDES if deformability else (), deformability)
        )[0]

    with contextlib.suppress(ValueError):  # Most refuse tides that they lack, and some ignore them.
        if not np.allclose(trial(500.0), trial(1000.0), rtol=1e-6, atol=0):
            return frozenset({"grid", "tides"})
    trial(0.0)
    return frozenset({"grid"})


def _checked_grid(approximant: str, given: Any, reference_frequency: float) -> lal_grid.Grid:
    values = rb._numbers(given, "grid")
    is_grid = values.shape == (3,) and 0 < values[0] <= values[1] < values[2]
    _require(is_grid, f"grid must be the spacing, the lowest frequency and the highest, not {given}")
    grid = lal_grid.Grid(*values.tolist())
    _require(grid.lowest <= reference_frequency, f"{approximant} must start at its reference frequency or below")
    is_at_start = grid.lowest == reference_frequency or "spins at its start" not in physics_of(approximant)
    _require(is_at_start, f"{approximant} defines the spins where it starts, so the reference frequency must be that")
    return grid


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    """A trial is meant to fail at times, which LAL would print."""
    lal = import_lal()
    level = lal.GetDebugLevel()
    lal.ClobberDebugLevel(0)
    try:
        yield
    finally:
        lal.ClobberDebugLevel(level)


def _why_refused(approximant: str, error: ValueError) -> str:
    """LAL's exception gives only the kind of its error. A file that is not found is one of these two kinds."""
    is_tabulated = any(mark in approximant for mark in _TABULATED_NAMES)
    if is_tabulated and str(error).endswith(("Generic failure", "I/O error")):
        return (
            f"LAL cannot find the data files of {approximant}; download its waveform data, and name their folder in "
            "LAL_DATA_PATH, or choose a model that needs none, such as IMRPhenomXAS"
        )
    return f"LAL cannot make {approximant} here: {error}"


class _Binary:
    """The model. It is a class so that it pickles, and so can be sent to a pool's workers."""

    mirror = MappingProxyType({"theta_jn": "reflected", "phi_jl": "turned"})  # Seen from below, it looks much the same.

    def __init__(
        self,
        name: str,
        reference_frequency: float,
        precessing: bool,
        tides: bool,
        face_on: bool,
        grid: lal_grid.Grid | None = None,
    ) -> None:
        self.number = _approximant_number(name)
        self.grid = grid
        self.__name__ = name
        self.reference_frequency = reference_frequency
        self.precessing = precessing
        self.face_on = face_on
        self.is_tidal = any(mark in name for mark in _TIDAL_NAMES)
        spins = _PRECESSING_SPINS if precessing else _ALIGNED_SPINS
        optional = (*spins, *(_TIDES if tides else ()), *(() if face_on else ("theta_jn",)), "phase")
        kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
        parameters = [inspect.Parameter(each, kind) for each in ("f", *_MASSES)]
        self.__signature__ = inspect.Signature(parameters + [inspect.Parameter(p, kind, default=0.0) for p in optional])
        self.names = (*_MASSES, *optional)
        self.modes: Sequence[tuple[int, int]] = ()  # Only these, if there are any.

    @property
    def harmonics(self) -> dict[int, "_Binary"]:
        """For each m, the part of the waveform that goes as exp(i m phase), where LAL can give it."""
        found = {}
        if self.__name__ in _WITH_HARMONICS and not self.modes:
            for order, modes in _HARMONICS.items():
                found[order] = copy.copy(self)
                found[order].modes = modes
        return found

    def __call__(self, f: ArrayLike, *values: float, **named: float) -> Any:
        if named or len(values) != len(self.names):  # Binding takes as long as some waveforms do.
            bound = self.__signature__.bind(f, *values, **named)
            bound.apply_defaults()
            values = bound.args[1:]
        pair = self._at_points(f, [dict(zip(self.names, map(float, values), strict=True))])[0]
        return pair[0] if self.face_on else (pair[0], pair[1])

    def at_many(self, f: NDArray, columns: Mapping[str, NDArray]) -> NDArray:
        """As (points, polarisations, frequencies). It saves the work that does not depend on the point."""
        defaults = dict.fromkeys(self.names, 0.0)
        rows = np.column_stack(list(columns.values())).tolist()
        pairs = self._at_points(f, [defaults | dict(zip(columns, row, strict=True)) for row in rows])
        return pairs[:, :1] if self.face_on else pairs

    def _at_points(self, f: ArrayLike, points: Sequence[dict[str, float]]) -> NDArray:
        """LAL wants the frequencies positive and increasing, and the first of them below the cut-off."""
        import lal
        import lalsimulation

        frequencies = np.asarray(f, float)
        places: Any = slice(None)
        if not (frequencies.size and frequencies[0] > 0 and (frequencies[1:] > frequencies[:-1]).all()):
            _require(frequencies.ndim == 1 and (frequencies >= 0).all(), "the frequencies must not be negative or NaN")
            frequencies, places = np.unique(frequencies, return_inverse=True)
        pairs = np.zeros((len(points), 2, frequencies.size), complex)
        first = int(frequencies.searchsorted(0.0, "right"))
        if first == frequencies.size:
            return pairs[..., places]
        if self.grid:
            return np.array([self._from_grid(frequencies, point, self.grid) for point in points])[..., places]
        start = min(float(frequencies[first]), self.reference_frequency)
        extras, ends = self._extras(), None
        for point, pair in zip(points, pairs, strict=True):
            self._check(point)
            heavier, lighter = component_masses(point)
            masses = heavier * lal.MSUN_SI, lighter * lal.MSUN_SI
            if ends != (ends := self._ends(start, (heavier + lighter) * lal.MTSUN_SI)):
                stop = int(frequencies.searchsorted(ends[1]))
                above = [ends[1]] if self.is_tidal else []
                handed = np.concatenate([ends[0] * _JUST_BELOW, frequencies[first:stop], above])
                wanted = slice(_JUST_BELOW.size, handed.size - len(above))
                sequence = lal.CreateREAL8Sequence(handed.size)
                sequence.data = handed
            if first >= stop or (has_black_hole(self.__name__) and lighter > _HEAVIEST_STAR):
                continue
            if "lambda_1" in point:
                extras = self._tides(point)
            try:
                inclination, *spins = self._inclination_and_spins(point, masses)
                source = (point["phase"], *masses, *spins, self.reference_frequency, 1e6 * lal.PC_SI, inclination)
                plus, cross = lalsimulation.SimInspiralChooseFDWaveformSequence(*source, extras, self.number, sequence)
            except RuntimeError as error:
                raise ValueError(f"LAL refuses {_in_words(point)}: {error}") from error
            pair[0, first:stop] = plus.data.data[wanted]
            pair[1, first:stop] = cross.data.data[wanted]
        return pairs[..., places]

    def _from_grid(self, f: NDArray, point: dict[str, float], grid: lal_grid.Grid) -> NDArray:
        import lal

        self._check(point)
        heavier, lighter = component_masses(point)
        masses = heavier * lal.MSUN_SI, lighter * lal.MSUN_SI
        extras = self._tides(point) if "lambda_1" in point else lal.CreateDict()
        try:
            inclination, *spins = self._inclination_and_spins(point, masses)
            source = (*masses, *spins, 1e6 * lal.PC_SI, inclination, point["phase"])
            return lal_grid.polarisations(f, self.number, source, self.reference_frequency, extras, grid)
        except RuntimeError as error:
            if self.reference_frequency * (heavier + lighter) * lal.MTSUN_SI > LATEST_REFERENCE:
                return np.zeros((2, f.size), complex)
            raise ValueError(f"LAL refuses {_in_words(point)}: {error}") from error

    def _ends(self, start: float, total_mass: float) -> tuple[float, float]:
        """The frequencies between which LAL's must lie, for a total mass in seconds.

        NRTidalv3 reads two places back from the merger, and other tidal models shift their time by the last frequency
        that they are given. So they always get the same frequencies at both ends. The others get as narrow a range
        as will do, since IMRPhenomXO4a and XPNR tabulate their angles over all of it.
        """
        lowest = min(start, (_EARLY_INSPIRAL if self.is_tidal else _BELOW_CUT_OFF) / total_mass)
        if "Pv2_NRTidal" in self.__name__:  # These write beyond their arrays if a frequency lies beyond the cut-off.
            return lowest, (1 - 1e-9) * _PHENOM_P_CUT_OFF / total_mass
        return lowest, NSBH_END if has_black_hole(self.__name__) else _HIGHEST

    def _check(self, point: dict[str, float]) -> None:
        spins = (point["a_1"], point["a_2"]) if self.precessing else (point["chi_1"], point["chi_2"])
        has_masses = point["chirp_mass"] > 0 and 0 < point["mass_ratio"] <= 1
        has_tides = all(0 <= point.get(name, 0.0) <= _MOST_LAMBDA for name in _TIDES)
        if not (has_masses and max(map(abs, spins)) <= 1 and has_tides and math.isfinite(sum(point.values()))):
            rules = "mass_ratio is at most 1, spins lie between -1 and 1, and no lambda is negative"
            raise ValueError(f"no binary has {_in_words(point)}: {rules}")
        if point.get("lambda_1") and has_black_hole(self.__name__):
            raise ValueError(f"in {self.__name__} the heavier body is a black hole; hold lambda_1 at 0")
        if "NRTidalv3" in self.__name__ and point["mass_ratio"] < _LEAST_V3_RATIO:
            raise ValueError(f"{self.__name__} takes no mass_ratio below {_LEAST_V3_RATIO:g}, where LAL may crash")

    def _inclination_and_spins(self, point: dict[str, float], masses: tuple[float, float]) -> list[float]:
        """Of the orbit at the reference frequency, and each spin's three components in its frame."""
        import lalsimulation

        if not self.precessing:
            return [point.get("theta_jn", 0.0), 0.0, 0.0, point["chi_1"], 0.0, 0.0, point["chi_2"]]
        angles = [point[name] for name in ("theta_jn", "phi_jl", "tilt_1", "tilt_2", "phi_12", "a_1", "a_2")]
        return lalsimulation.SimInspiralTransformPrecessingNewInitialConditions(
            *angles, *masses, self.reference_frequency, point["phase"]
        )

    def _extras(self) -> Any:
        import lal
        import lalsimulation

        if not self.modes:
            return None
        active = lalsimulation.SimInspiralCreateModeArray()
        for degree, order in self.modes:
            lalsimulation.SimInspiralModeArrayActivateMode(active, degree, order)
            lalsimulation.SimInspiralModeArrayActivateMode(active, degree, -order)
        extras = lal.CreateDict()
        lalsimulation.SimInspiralWaveformParamsInsertModeArray(extras, active)
        return extras

    def _tides(self, point: dict[str, float]) -> Any:
        import lal
        import lalsimulation

        extras = lal.CreateDict()
        lalsimulation.SimInspiralWaveformParamsInsertTidalLambda1(extras, point["lambda_1"])
        lalsimulation.SimInspiralWaveformParamsInsertTidalLambda2(extras, point["lambda_2"])
        return extras


def has_black_hole(approximant: str) -> bool:
    """Whether it is for a neutron star with a black hole."""
    return approximant.endswith("NSBH")


def component_masses(point: Mapping[str, Any]) -> tuple[Any, Any]:
    """The heavier and the lighter, from chirp_mass and mass_ratio, which may be arrays."""
    ratio = point["mass_ratio"]
    heavier = point["chirp_mass"] * (1 + ratio) ** 0.2 / ratio**0.6
    return heavier, heavier * ratio


def _in_words(point: dict[str, float]) -> str:
    return rb._describe(list(point), np.array(list(point.values())))


def _approximant_number(name: str) -> int:
    import_lal()
    import lalsimulation

    number = getattr(lalsimulation, name, None) if isinstance(name, str) else None
    known = isinstance(number, int) and 0 <= number < lalsimulation.NumApproximants
    domains = lalsimulation.SimInspiralImplementedFDApproximants, lalsimulation.SimInspiralImplementedTDApproximants
    known = known and any(is_implemented(number) for is_implemented in domains)
    if not (known and number is not None and lalsimulation.GetStringFromApproximant(number) == name):
        raise ValueError(f"{name!r} is not one of LAL's approximants, such as 'IMRPhenomXAS'")
    _require(name not in _CRASHING + _HANGING, f"LAL's {name} crashes or hangs; choose another, such as IMRPhenomTPHM")
    return number
