"""A binary behind the models' interface."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, Self

from ...data.layout import MIN_DURATION, SEISMIC_WALL, USABLE_RATE, Layout
from ...errors import InputError, option, rounded
from ...fitting.interface import FileMakers, Fit, Search
from ...fitting.records import Headline
from ...fitting.samples import SAMPLES, samples_csv
from ...options import (
    names_option,
    number_option,
    one_or_two_option,
    range_option,
    seconds_option,
    sky_option,
    switch_option,
)
from ...outputs.bilby_result import BILBY_RESULT
from ...outputs.rows import evidence_rows, in_words
from ...outputs.sky_file import SKY_MAP, sky_map_fits
from ..wavelets.choices import DEGLITCHED
from . import exports, prior, sites
from .calibration import OPTION as CALIBRATION
from .calibration import check_detectors
from .choices import APPROXIMANTS, BLACK_HOLE_APPROXIMANT, WITH_A_BLACK_HOLE, WITH_TIDES, Choices
from .numbers import Numbers

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ...fitting.job import Context
    from ...result import Result

TOP = {False: 1024.0, True: 2048.0}  # Hz: the band's upper edge, without tides and with them.
SLOW_SPIN = 0.05  # Where `tides` starts from: that of the pulsars in the Galaxy's binaries, when they merge.
RANGES = ("chirp_mass", "mass_ratio", "max_spin", "max_lambda", "distance", "window")


def _named(given: Mapping[str, Any]) -> dict[str, Any]:
    """The settings that follow from naming approximants."""
    from roq_network.lal_models import has_black_hole, physics_of

    from .waveform import physics

    first, *others = given["approximant"]
    chosen = physics(first) | dict(given) | {"approximant": first, "other_approximants": tuple(others)}
    if "spins" not in physics_of(first):
        chosen.setdefault("max_spin", (0.0,))
    if has_black_hole(first) and chosen["tides"]:
        heavier, lighter = (0.0, *given.get("max_lambda", [Choices.max_lambda]))[-2:]
        if heavier:
            cure = f"give {option('max_lambda')} one number, or 0 for the first"
            raise InputError(f"in {first} the heavier body is a black hole, which has no deformability; {cure}")
        chosen["max_lambda"] = 0.0, lighter
    return chosen


@dataclass(frozen=True)
class Binary(Choices):
    name = "binary"
    title = "a binary"
    analysis = "binary"
    heading = "Binary measurement"
    numbers = Numbers
    options = (
        range_option(
            "chirp_mass",
            "the range of the chirp mass, in solar masses in the detector's frame (default: wherever the binary is)",
            "solMass",
            (0.2, 1000),
            may_be_equal=True,
        ),
        switch_option("precessing", "let the spins point anywhere, as they do by default unless tides are asked for"),
        switch_option("tides", "neutron stars with aligned spins, whatever the search finds"),
        names_option(
            "approximant", "LAL's name for the waveform (default: IMRPhenomXPHM, or a tidal one); repeat it to compare"
        ),
        range_option(
            "mass_ratio",
            "the range of the lighter mass over the heavier (to start with: 0.05 1; 0.125 1 with tides)",
            "",
            (0.01, 1),
            True,
        ),
        one_or_two_option(
            "max_spin",
            "of both bodies; or two numbers, the heavier's first (default: 0.99; less for neutron stars)",
            (0, 0.999),
        ),
        one_or_two_option(
            "max_lambda", "likewise the largest tidal deformability, 0 for a black hole (to start with: 5000)", (0, 1e5)
        ),
        range_option(
            "distance",
            "its range, in Mpc (to start with: 10 15000); equal ends fix it, as any range",
            "Mpc",
            (1e-3, 1e6),
            True,
        ),
        sky_option("sky", "hold the right ascension and the declination fixed, in radians"),
        number_option(
            "reference_frequency", "at which the spins and the phase are given, in Hz (default: 20)", (1, 1000)
        ),
        switch_option("euclidean", "take the distance uniform in Euclidean volume, not in comoving volume and time"),
        seconds_option("window", "how far the merger may lie from the trigger (to start with: 0.15)", (1e-6, 0.75)),
        switch_option("glitches", "look for a glitch even where what the binary leaves passes for noise"),
        CALIBRATION,
        sites.OPTION,
        switch_option("fixed_patterns", "hold the Earth still and take the arms to be short, as most simulations do"),
    )
    judges = True
    template = "models/binary/section.html.j2"
    columns = ("chirp_mass_source", "chi_eff", "luminosity_distance")

    @classmethod
    def from_options(cls, given: Mapping[str, Any], rates: Sequence[float]) -> Self:
        chosen = dict(given)
        unset = [name for name in (*RANGES, "glitches") if name not in given]
        if "approximant" in given:
            chosen |= _named(given)
        elif given.get("max_lambda", ())[:1] == (0,) and any(given["max_lambda"]):
            if given.get("precessing"):
                cure = f"drop {option('precessing', True)}, or {option('max_lambda')}"
                raise InputError(f"LAL has no precessing waveform for a neutron star with a black hole; {cure}")
            chosen |= _named({"approximant": (BLACK_HOLE_APPROXIMANT,), **given})
        else:
            if "max_lambda" in given:
                chosen = {"tides": True, "precessing": "tides" not in given} | chosen
            unset += [name for name in ("precessing", "tides") if name not in chosen]
            unset += ["precessing"] if "max_lambda" in given and "precessing" not in given else []
            chosen.setdefault("tides", False)
            chosen.setdefault("precessing", not chosen["tides"])
            chosen["approximant"] = APPROXIMANTS[chosen["precessing"], chosen["tides"]]
        if "max_lambda" in given and not chosen["tides"]:
            raise InputError(f"{option('max_lambda')} is for neutron stars; take a waveform with tides, or drop it")
        unset = [name for name in unset if name not in ("max_spin", "max_lambda") or name not in chosen]
        for name in ("max_spin", "max_lambda"):
            if name in chosen:
                chosen[name], chosen[f"lighter_{name}"] = (*chosen[name], None)[:2]
        if chosen["tides"]:
            stars = WITH_TIDES | ({"max_spin": SLOW_SPIN} if given.get("tides") else {})
            with_a_black_hole = WITH_A_BLACK_HOLE | {"lighter_max_spin": stars["max_spin"]}
            chosen = (with_a_black_hole if chosen.get("max_lambda") == 0 else stars) | chosen
        return super().from_options(chosen | {"unset": tuple(unset)}, rates)

    def variants(self) -> dict[str, Self]:
        """Each other approximant, with all that was not left to the data or to the first one's physics."""
        if not self.other_approximants:
            return {}
        from .waveform import physics

        options = {each.name: getattr(self, each.name) for each in self.options if each.name not in self.unset}
        options |= {name: getattr(self, f"{name}s") for name in ("max_spin", "max_lambda") if name in options}
        for switch, is_offered in physics(self.approximant).items():
            if options[switch] == is_offered:
                del options[switch]
        return {name: self.from_options(options | {"approximant": (name,)}, ()) for name in self.other_approximants}

    @property
    def takes_flagged(self) -> bool:
        """Most flags mark a glitch."""
        return self.fits_glitches

    def check(self, detectors: Sequence[str]) -> None:
        check_detectors(self.calibration, detectors)
        sites.check_sited(self.site, detectors)

        from .waveform import Waveform

        for model in (self, *self.variants().values()):
            Waveform(model)  # It refuses an approximant that lacks what is asked of it.

    def layout(self, band: tuple[float, float] | None, rates: Sequence[float]) -> Layout:
        """That of the few seconds about the merger, which are drawn, and from which the PSD is estimated."""
        ceiling = USABLE_RATE * min(rates)
        low, high = band or (SEISMIC_WALL, min(TOP[self.tides], ceiling))
        if high > ceiling and band and high <= min(rates) / 2:  # A band up to the Nyquist frequency is usual.
            high = ceiling
        if high > ceiling:
            cure = f"keep {option('band')} below that"
            raise InputError(f"strain sampled at {min(rates):g} Hz is usable up to {ceiling:g} Hz; {cure}")
        if high < 2 * low:
            raise InputError(f"{low:g} to {high:g} Hz is too narrow for a binary; give {option('band')} an octave")
        return Layout(MIN_DURATION, low, high)

    def search(self) -> Search:
        return Search(None, self.window, reach=1.0)

    def priors(self) -> dict[str, str]:
        envelopes = {f"calibration of {name}": f"a spline within {path}" for name, path, _ in self.calibration}
        places = {f"site of {name}": sites.in_words(site) for name, site in self.site.items()}
        words = prior.in_words(self) | envelopes | places
        if self.fixed_patterns:
            words["Response"] = "fixed antenna patterns and short arms, as was asked"
        elif self.tracked:
            words["Response"] = "it follows the Earth's rotation and the arms' length"
        return words

    def fit(self, context: "Context") -> Fit:
        from .findings import fit

        return fit(self, context)

    def headline(self, numbers: Numbers, verdict: str) -> Headline:
        return Headline.of(numbers, approximant=self.approximant)

    def rows(self, result: "Result") -> dict[str, str]:
        numbers: Numbers = result.fits[self.name]
        rows = evidence_rows(numbers)
        for name, each in numbers.detectors.items():
            if each.glitch:
                rows[f"glitch in {name}"] = f"SNR {each.glitch.snr:.1f} at {each.glitch.time:+.3f} s"
        if result.verdict != "binary":
            return rows
        rows["waveform"] = self.approximant
        rows |= {each.name: in_words(numbers.quantiles[each.name]) for each in numbers.shown if each.is_printed}
        if numbers.sky_area_90 is not None:
            rows["90 % of the sky map"] = f"{rounded(numbers.sky_area_90)} square degrees"
        rows |= {f"ln B of {name}": f"{other.log_bayes:.1f}" for name, other in result.others.items()}
        return rows

    def cells(self, result: "Result") -> Sequence[Any]:
        numbers: Numbers = result.fits[self.name]
        return [numbers.quantiles[name].median for name in self.columns]

    def sentence(self, result: "Result") -> str:
        where = " and ".join(result.fits[self.name].glitches)
        if result.verdict == "glitch":
            return f"A glitch in {where}, and no evidence of a binary"
        return super().sentence(result) + (f", beside a glitch in {where}" if where else "")

    def caveat(self, result: "Result") -> str | None:
        numbers: Numbers = result.fits[self.name]
        return None if numbers.residual_is_noise else "What is left after the fit is not noise."

    def figures(self, result: "Result") -> dict[str, "Figure"]:
        from .figures import draw

        return draw(result.fits[self.name], result.products.get(self.name), result)

    def file_names(self, numbers: Any | None = None) -> list[str]:
        glitches = numbers.glitches if numbers else ["*"] * self.fits_glitches
        psds = map(exports.PSD.format, numbers.detectors if numbers else ["[A-Z][0-9]", *self.sites])
        sky_map = [] if numbers and self.sky else [SKY_MAP]
        return [SAMPLES, BILBY_RESULT, *sky_map, *psds, *map(DEGLITCHED.format, glitches)]

    def files(self, result: "Result") -> FileMakers:
        numbers: Numbers = result.fits[self.name]
        makers: FileMakers = {
            SAMPLES: lambda: samples_csv(numbers.samples),
            BILBY_RESULT: lambda: exports.bilby_result(self, result),
        }
        if products := result.products.get(self.name):
            if products.sky:
                makers[SKY_MAP] = lambda: sky_map_fits(products.sky[0], result, products.sky[1])
            span = products.measurement.span
            for detector, psd in span.psds.items():
                makers[exports.PSD.format(detector)] = partial(exports.psd_text, span.f, psd)
            for source in products.cleaned:
                name = DEGLITCHED.format(source.detector)
                makers[name] = partial(source.as_file, name, result.gps)
        return makers
