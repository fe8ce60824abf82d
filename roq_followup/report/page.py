"""A result as HTML: the self-contained report.html, and what a notebook shows."""

import base64
import io
import threading
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import jinja2
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from ..errors import rounded
from ..fitting.records import CLEANED_STRAIN
from ..judge import verdict
from ..outputs import figures
from ..outputs.rows import digits
from ..outputs.sky_file import utc
from .summary import headline, summarise

if TYPE_CHECKING:
    from ..result import Result

DPI = 130
_DRAWING = threading.Lock()  # Matplotlib is not thread-safe, and a Dask worker may run several threads.


def draw_all(result: "Result") -> dict[str, Figure]:
    drawn = {name: figure for model in result._models for name, figure in model.figures(result).items()}
    return drawn | _own_figures(result)


def render_page(result: "Result") -> str:
    with _DRAWING:
        images_by_model = {model.name: _as_urls(model.figures(result)) for model in result._models}
        images = _as_urls(_own_figures(result))
    return _render(
        "report/report.html.j2",
        r=result,
        images=images,
        images_by_model=images_by_model,
        verdict=verdict,
        verdict_warnings=_verdict_warnings(result),
        sentence=headline(result),
        utc=utc(result.gps).strftime("%Y-%m-%d %H:%M:%S.%f")[:-3],
        rounded=rounded,
        digits=digits,
    )


def render_for_notebook(result: "Result") -> str:
    with _DRAWING:
        images = _as_urls(draw_all(result))
    return _render("report/notebook.html.j2", summary=summarise(result), images=images)


def _verdict_warnings(result: "Result") -> list[str]:
    """All but those of the cleaned strain, and of a model that has no part in the verdict."""
    others = (CLEANED_STRAIN, *filter(None, (model.warning_prefix for model in result._models[1:])))
    return [warning for warning in result.warnings if not warning.startswith(others)]


def _own_figures(result: "Result") -> dict[str, Figure]:
    return {"background": figures.background(result.background)} if result.background else {}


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
