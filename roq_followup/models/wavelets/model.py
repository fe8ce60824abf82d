"""A sum of wavelets behind the models' interface."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Self

from ...data.layout import MAX_DELAY
from ...errors import InputError, option, rounded
from ...fitting.interface import FileMakers, Fit
from ...options import count_option, detectors_option, switch_option
from ...outputs.rows import evidence_rows
from ...outputs.sky_file import SKY_MAP
from ..ranges import RANGE_OPTIONS, fitted_to_rates
from .choices import DEGLITCHED, RECONSTRUCTION, SUBTRACTED, WAVELET_SAMPLES, Choices
from .kernels.constants import MAX_DETECTORS, MAX_WAVELETS
from .numbers import WaveletSummary

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ...data.conditioning import Segment
    from ...fitting.job import Context
    from ...result import Result

HIGHEST_BOTTOM = 32.0  # Hz. A band that starts later raises the default range of f0 to this, and no further.


@dataclass(frozen=True)
class Wavelets(Choices):
    name = "wavelets"
    title = "wavelets"
    numbers = WaveletSummary
    options = (
        *RANGE_OPTIONS,
        count_option("wavelets", "the most wavelets in a fit; 0 leaves them out (default: 60)", (0, MAX_WAVELETS)),
        detectors_option("subtract", "write this detector's strain less its own fit of wavelets"),
        switch_option("deglitch", "write the strain of each detector that has a glitch, less that glitch alone"),
    )
    judges = True
    template = "models/wavelets/section.html.j2"
    columns = ("wavelets_network_snr", "wavelets_log_bayes", "wavelets_log_bayes_coherent")

    @classmethod
    def from_options(cls, given: Mapping[str, Any], rates: Sequence[float]) -> Self:
        low, high = fitted_to_rates(cls.wavelet_f0, rates)
        if "band" in given:
            low = min(max(low, given["band"][0]), fitted_to_rates((HIGHEST_BOTTOM, high), rates)[0])
        ranges = {f"wavelet_{name}": given[name] for name in ("f0", "q", "window") if name in given}
        model = super().from_options({"wavelet_f0": (low, high), **given, **ranges}, rates)
        if model._taking_away and not model.wavelets:
            raise InputError(f"{model._taking_away} needs the wavelets, and {option('wavelets', 0)} leaves them out")
        return model

    @property
    def is_wanted(self) -> bool:
        return self.wavelets > 0

    @property
    def _taking_away(self) -> str | None:
        """An option that asks for strain less a fit."""
        return next((option(name) for name in ("subtract", "deglitch") if getattr(self, name)), None)

    def check(self, detectors: Sequence[str]) -> None:
        for name in self.subtract:
            if name not in detectors:
                raise InputError(f"{option('subtract', name)} names no strain here; choose from {', '.join(detectors)}")
        if len(detectors) > MAX_DETECTORS:
            raise InputError(
                f"the wavelets take up to {MAX_DETECTORS} detectors; give fewer, or {option('wavelets', 0)}"
            )

    def adapted(self, segments: Sequence["Segment"]) -> tuple[Self, list[str]]:
        from .loudness import too_loud

        if not self.is_wanted:
            return self, []
        if not (reason := too_loud(segments)):
            return self._widened(segments)
        if self._taking_away:
            raise InputError(f"{reason} Drop {self._taking_away}.")
        return replace(self, wavelets=0), [f"{reason} They are left out, and one sine-Gaussian gives the verdict."]

    def _widened(self, segments: Sequence["Segment"]) -> tuple[Self, list[str]]:
        """With up to twice the window, if a burst goes on beyond it. One that the user has narrowed is kept."""
        from .loudness import tile_beyond_window

        if self.wavelet_window < Wavelets.wavelet_window:
            return self, []
        untapered = segments[0].layout.duration / 2 - segments[0].layout.taper
        wider = replace(self, wavelet_window=min(2 * self.wavelet_window, untapered - MAX_DELAY))
        for segment in segments:
            if tile := tile_beyond_window(segment, self.prior, wider.prior.window):
                return wider, [
                    f"{segment.detector} has a feature of SNR {tile.snr:.0f} at {tile.time:+.2f} s, so the wavelets' "
                    f"window is widened to {wider.wavelet_window:.2f} s to take it in."
                ]
        return self, []

    def priors(self) -> dict[str, str]:
        return self.prior.in_words()

    def fit(self, context: "Context") -> Fit:
        from .findings import fit

        return fit(self, context)

    def rows(self, result: "Result") -> dict[str, str]:
        numbers: WaveletSummary = result.fits[self.name]
        rows = evidence_rows(numbers)
        if numbers.glitches and result.verdict != "glitch":
            rows["ln B against noise"] += ", for the signal beside the glitch"
        for name, each in numbers.detectors.items():
            if each.glitch:
                rows[f"glitch in {name}"] = f"SNR {each.glitch.snr:.1f} at {each.glitch.time:+.3f} s"
        if numbers.possible_glitches:
            rows["a possible glitch"] = f"in {' and '.join(numbers.possible_glitches)}, kept out of the signal"
        if result.verdict == "glitch":
            rows["ln B against noise"] += ", if it were a signal"
        low, median, high = numbers.count
        rows["wavelets"] = f"{median:.0f} (90 %: {low:.0f} to {high:.0f})"
        if numbers.sky_area_90 is not None:
            rows["90 % of the sky map"] = f"{rounded(numbers.sky_area_90)} square degrees"
        return rows

    def cells(self, result: "Result") -> Sequence[Any]:
        numbers: WaveletSummary = result.fits[self.name]
        return numbers.network_snr, numbers.log_bayes, numbers.log_bayes_coherent

    def sentence(self, result: "Result") -> str:
        numbers: WaveletSummary = result.fits[self.name]
        if not numbers.glitches:
            return super().sentence(result)
        where = " and ".join(numbers.glitches)
        return {
            "partial": f"A coherent signal, with a glitch in {where}",
            "undecided": f"Either a signal with a glitch in {where}, or glitches alone: the data cannot tell",
            "glitch": f"Not coherent: a glitch in {where} explains the data better than a signal",
        }[result.verdict]

    def caveat(self, result: "Result") -> str | None:
        return None if result.fits[self.name].residual_is_noise else "What is left after the fit is not noise."

    def figures(self, result: "Result") -> dict[str, "Figure"]:
        from .figures import draw

        return draw(result.fits[self.name], result.products.get(self.name), result)

    def file_names(self, numbers: Any | None = None) -> list[str]:
        glitches = numbers.glitches if numbers else ["*"]
        deglitched = map(DEGLITCHED.format, glitches if self.deglitch else ())
        return [SKY_MAP, RECONSTRUCTION, WAVELET_SAMPLES, *map(SUBTRACTED.format, self.subtract), *deglitched]

    def files(self, result: "Result") -> FileMakers:
        from .files import makers

        findings = result.products.get(self.name)
        return makers(findings, result) if findings else {}
