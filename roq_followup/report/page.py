"""A result as HTML: the self-contained report.html, and what a notebook shows."""

import base64
import io
import threading
from collections.abc import Mapping
from typing import Any

import jinja2
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from ..errors import rounded
from ..fitting.outcome import Outcome
from ..judge import verdict
from ..outputs import figures
from ..outputs.rows import digits
from ..outputs.sky_file import utc
from .summary import headline, summarise

DPI = 130
_DRAWING = threading.Lock()  # Matplotlib is not thread-safe, and a Dask worker may run several threads.


def draw_all(outcome: Outcome) -> dict[str, Figure]:
    drawn = {name: figure for model in outcome.models for name, figure in model.figures(outcome).items()}
    return drawn | _own_figures(outcome)


def render_page(outcome: Outcome) -> str:
    with _DRAWING:
        images_by_model = {model.name: _as_urls(model.figures(outcome)) for model in outcome.models}
        images = _as_urls(_own_figures(outcome))
    return _render(
        "report/report.html.j2",
        r=outcome,
        images=images,
        images_by_model=images_by_model,
        verdict=verdict,
        sentence=headline(outcome),
        utc=utc(outcome.gps).strftime("%Y-%m-%d %H:%M:%S.%f")[:-3],
        rounded=rounded,
        digits=digits,
    )


def render_for_notebook(outcome: Outcome) -> str:
    with _DRAWING:
        images = _as_urls(draw_all(outcome))
    return _render("report/notebook.html.j2", summary=summarise(outcome), images=images)


def _own_figures(outcome: Outcome) -> dict[str, Figure]:
    return {"background": figures.background(outcome.background)} if outcome.background else {}


def _render(template: str, **values: Any) -> str:
    loader = jinja2.PackageLoader("roq_followup", ".")
    templates = jinja2.Environment(loader=loader, autoescape=True, undefined=jinja2.StrictUndefined)
    return templates.get_template(template).render(**values)


def _as_urls(drawn: Mapping[str, Figure]) -> dict[str, str]:
    urls = {}
    for name, figure in drawn.items():
        buffer = io.BytesIO()
        figure.set_dpi(DPI)
        FigureCanvasAgg(figure).print_png(buffer, metadata={"Software": None})  # `savefig` would draw it twice.
        urls[name] = "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()
    return urls
