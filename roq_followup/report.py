"""The contents of an output folder, among them the self-contained report.html."""

import base64
import io
import json
import threading
from importlib import resources

import jinja2
from matplotlib.figure import Figure

from . import figures, output, verdict
from .analysis import Analysis
from .fit import PARAMETERS

DPI = 110
_DRAWING = threading.Lock()  # Matplotlib is not thread-safe, and a Dask worker may run several threads.


def render(analysis: Analysis) -> dict[str, str]:
    """Each file's name and text."""
    result = analysis.result
    samples = analysis.samples | {"geocent_time": result["gps"] + analysis.samples["time_offset"]}
    return {
        "report.html": _page(analysis),
        "samples.csv": output.samples_csv(samples),
        "bilby_result.json": output.bilby_json(samples, list(PARAMETERS), result),
        output.RESULT: json.dumps(result, indent=1, allow_nan=False) + "\n",
    }


def describe(result: dict) -> str:
    """The head of the report, for a terminal."""
    snrs = ", ".join(f"{name} {detector['snr']:.1f}" for name, detector in result["detectors"].items())
    rows = {"network SNR": f"{result['network_snr']:.1f} ({snrs})", "ln B against noise": f"{result['log_bayes']:.1f}"}
    if result["log_bayes_coherent"] is not None:
        rows["ln B against glitches"] = f"{result['log_bayes_coherent']:.1f}"
    for name, fit in result["without"].items():
        rows[f"  without {name}"] = f"{fit['log_bayes_coherent']:.1f}"
    if ranking := result["background"]:
        rows["rank in background"] = f"{ranking['rank']} of {len(ranking['trials']) + 1}"
    for label, name in (("f0 (Hz)", "f0"), ("Q", "q"), ("hrss", "hrss")):
        rows[label] = "{1:.3g} (90 %: {0:.3g} to {2:.3g})".format(*result[name])
    lines = [verdict.SENTENCES[result["verdict"]], *(f"  {label:<23}{text}" for label, text in rows.items())]
    return "\n".join(lines + [f"warning: {warning}" for warning in result["warnings"]])


def _page(analysis: Analysis) -> str:
    result, fit = analysis.result, (analysis.segments, analysis.waveforms, analysis.result["best_fit"])
    with _DRAWING:
        images = {
            "fits": _data_url(figures.fits(*fit)),
            "spectrograms": _data_url(figures.spectrograms(*fit)),
            "corner": _data_url(figures.corner_plot(analysis.samples, result["injection"])),
            "sky": _data_url(figures.sky_map(analysis.samples, result["injection"])),
            "background": result["background"] and _data_url(figures.background(result["background"])),
        }
    source = resources.files(__package__).joinpath("report.html.j2").read_text(encoding="utf-8")
    template = jinja2.Template(source, autoescape=True, undefined=jinja2.StrictUndefined)
    return template.render(r=result, images=images, verdict=verdict)


def _data_url(figure: Figure) -> str:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=DPI, metadata={"Software": None})
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()
