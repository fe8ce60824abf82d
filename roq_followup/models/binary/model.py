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
from ...options import number_option, range_option, seconds_option, switch_option, text_option
from ...outputs.bilby_result import BILBY_RESULT, bilby_json
from ...outputs.rows import evidence_rows, in_words
from ...outputs.sky_file import SKY_MAP, sky_map_fits
from ..wavelets.model import DEGLITCHED
from . import prior
from .calibration import OPTION as CALIBRATION
from .calibration import check_detectors
from .choices import APPROXIMANTS, WITH_TIDES, Choices
from .numbers import Numbers

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ...fitting.job import Context
    from ...result import Result

TOP = {False: 1024.0, True: 2048.0}  # Hz: the band's upper edge, without tides and with them.
SLOW_SPIN = 0.05  # Where `tides` starts from: that of the pulsars in the Galaxy's binaries, when they merge.
RANGES = ("chirp_mass", "mass_ratio", "max_spin", "max_lambda", "distance", "window")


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
        ),
        switch_option("precessing", "let the spins point anywhere, as they do by default unless tides are asked for"),
        switch_option("tides", "neutron stars with aligned spins, whatever the search finds"),
        text_option("approximant", "LAL's name for the waveform (default: IMRPhenomXPHM, or a tidal one)"),
        range_option("mass_ratio", "its range, up to 1 (to start with: 0.05 1; 0.125 1 with tides)", limits=(0.01, 1)),
        number_option("max_spin", "of each body (default: 0.99; less to start with for neutron stars)", (1e-6, 0.999)),
        number_option("max_lambda", "the largest tidal deformability (to start with: 5000)", (1, 1e5)),
        range_option("distance", "its range, in Mpc (to start with: 10 15000)", "Mpc", (1e-3, 1e6)),
        switch_option("euclidean", "take the distance uniform in Euclidean volume, not in comoving volume and time"),
        seconds_option("window", "how far the merger may lie from the trigger (to start with: 0.15)", (1e-6, 0.75)),
        switch_option("glitches", "look for a glitch even where what the binary leaves passes for noise"),
        CALIBRATION,
    )
    judges = True
    template = "models/binary/section.html.j2"
    columns = ("chirp_mass_source", "chi_eff", "luminosity_distance")

    @classmethod
    def from_options(cls, given: Mapping[str, Any], rates: Sequence[float]) -> Self:
        chosen = dict(given)
        unset = [name for name in (*RANGES, "glitches") if name not in given]
        if "approximant" in given:
            from .waveform import physics

            chosen = physics(given["approximant"]) | chosen
        else:
            unset += [name for name in ("precessing", "tides") if name not in given]
            chosen.setdefault("tides", False)
            chosen.setdefault("precessing", not chosen["tides"])
            chosen["approximant"] = APPROXIMANTS[chosen["precessing"], chosen["tides"]]
        if "max_lambda" in given and not (chosen["tides"] or "tides" in unset):
            raise InputError(f"{option('max_lambda')} is for neutron stars; add {option('tides', True)}, or drop it")
        if chosen["tides"]:
            chosen = WITH_TIDES | ({"max_spin": SLOW_SPIN} if given.get("tides") else {}) | chosen
        return super().from_options(chosen | {"unset": tuple(unset)}, rates)

    @property
    def takes_flagged(self) -> bool:
        """Most flags mark a glitch."""
        return self.fits_glitches

    def check(self, detectors: Sequence[str]) -> None:
        check_detectors(self.calibration, detectors)

        from .waveform import Waveform

        Waveform(self)  # It refuses an approximant that lacks what is asked of it.

    def layout(self, band: tuple[float, float] | None, rates: Sequence[float]) -> Layout:
        """That of the few seconds about the merger, which are drawn, and from which the PSD is estimated."""
        ceiling = USABLE_RATE * min(rates)
        low, high = band or (SEISMIC_WALL, min(TOP[self.tides], ceiling))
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
        return prior.in_words(self) | envelopes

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
        return [SAMPLES, BILBY_RESULT, SKY_MAP, *map(DEGLITCHED.format, glitches)]

    def files(self, result: "Result") -> FileMakers:
        numbers: Numbers = result.fits[self.name]
        waveform = {"waveform_approximant": self.approximant, "reference_frequency": prior.REFERENCE_FREQUENCY}
        waveform["minimum_frequency"] = min(each.lowest for each in numbers.detectors.values())
        makers: FileMakers = {
            SAMPLES: lambda: samples_csv(numbers.samples),
            BILBY_RESULT: lambda: bilby_json(
                result, numbers, prior.for_bilby(self, result.gps), self.priors(), waveform=waveform
            ),
        }
        if products := result.products.get(self.name):
            makers[SKY_MAP] = lambda: sky_map_fits(products.sky_map, result, products.distances)
            for source in products.cleaned:
                name = DEGLITCHED.format(source.detector)
                makers[name] = partial(source.as_file, name, result.gps)
        return makers
