"""A result in a few lines of text."""

from typing import TYPE_CHECKING

from ..errors import rounded
from ..records import WaveletSummary

if TYPE_CHECKING:
    from ..result import Result

SENTENCES = {
    "noise": "No evidence of a signal",
    "single": "A burst in one detector, which cannot tell a signal from a glitch",
    "glitch": "Not coherent: separate glitches explain the data better than one signal",
    "undecided": "A burst, but the data cannot tell one signal from separate glitches",
    "partial": "A coherent signal in all detectors but one, which has a glitch",
    "coherent": "A coherent signal",
}


def headline(result: "Result") -> str:
    sentence = SENTENCES[result.verdict]
    if result.wavelets and not result.wavelets.residual_is_noise:
        return f"What is left after the fit is not noise. {sentence}"
    return sentence


def summarise(result: "Result") -> str:
    lines = [headline(result)]
    if result.wavelets:
        lines += [*_table(_wavelet_rows(result, result.wavelets) | _rank_row(result)), "As one sine-Gaussian"]
    lines += _table(_sine_gaussian_rows(result))
    lines += [f"warning: {warning}" for warning in result.warnings]
    return "\n".join(lines)


def _table(rows: dict[str, str]) -> list[str]:
    return [f"  {label:<23}{text}" for label, text in rows.items()]


def _rank_row(result: "Result") -> dict[str, str]:
    ranking = result.background
    return {"rank in background": f"{ranking.rank} of {len(ranking.trials) + 1}"} if ranking else {}


def _evidence_rows(fit: "Result | WaveletSummary") -> dict[str, str]:
    snrs = ", ".join(f"{name} {each.snr:.1f}" for name, each in fit.detectors.items() if each.snr is not None)
    rows = {"network SNR": f"{fit.network_snr:.1f} ({snrs})", "ln B against noise": f"{fit.log_bayes:.1f}"}
    if fit.log_bayes_coherent is not None:
        rows["ln B against glitches"] = f"{fit.log_bayes_coherent:.1f}"
    return rows


def _wavelet_rows(result: "Result", wavelets: WaveletSummary) -> dict[str, str]:
    rows = _evidence_rows(wavelets)
    if wavelets.left_out:
        without = {"noise": wavelets.log_bayes_without, "glitches": wavelets.log_bayes_coherent_without}
        for rival, log_bayes in without.items():
            if log_bayes is not None:
                label = f"ln B against {rival}"
                rows[label] = f"{log_bayes:.1f} without {wavelets.left_out}, and {rows[label]} with it"
    low, median, high = wavelets.count
    rows["wavelets"] = f"{median:.0f} (90 %: {low:.0f} to {high:.0f})"
    if wavelets.sky_is_trusted and result.sky_area_90 is not None:
        rows["90 % of the sky map"] = f"{rounded(result.sky_area_90)} square degrees"
    return rows


def _sine_gaussian_rows(result: "Result") -> dict[str, str]:
    rows = _evidence_rows(result)
    for name, rest in result.without.items():
        rows[f"  without {name}"] = f"{rest.log_bayes_coherent:.1f}"
    if not result.wavelets:
        rows |= _rank_row(result)
    for quantity in result._description.headline:
        low, median, high = result.quantiles[quantity.name]
        label = quantity.label if quantity.label.isascii() else quantity.name  # For any terminal.
        rows[label] = f"{rounded(median)} (90 %: {rounded(low)} to {rounded(high)})"
    return rows
