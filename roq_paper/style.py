"""The figures' style, in which a user's matplotlibrc has the last word, and their files."""

import io
import shutil
import textwrap
from collections.abc import Callable
from typing import Any

import matplotlib
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler

FORMATS = ("png", "pdf", "svg")

_DEFAULTS: dict[Any, Any] = {
    # Okabe and Ito's colours, which survive colour blindness.
    "axes.prop_cycle": cycler(color=["#0072B2", "#D55E00", "#009E73", "#E69F00"]),
    "figure.constrained_layout.use": True,
    "font.size": 11,
    "axes.titlesize": "medium",
    "legend.frameon": False,
    "legend.fontsize": "small",
    "savefig.dpi": 300,
    "pdf.fonttype": 42,  # Journals refuse Type 3 fonts.
    "svg.fonttype": "none",  # Text stays text.
    "svg.hashsalt": "roq-burst",  # The same data give the same file.
}
_UNDATED: dict[str, dict[str, Any]] = {"png": {}, "pdf": {"CreationDate": None}, "svg": {"Date": None}}


def lacks_latex() -> bool:
    """Whether the user's settings ask for LaTeX on a machine that has none."""
    return bool(matplotlib.rcParams["text.usetex"]) and shutil.which("latex") is None


def figure_file(draw: Callable[[dict[str, Any]], Figure], data: dict[str, Any], figure_format: str) -> bytes:
    """Draw with the user's settings, and with ours wherever those are Matplotlib's defaults."""
    settings = {key: ours for key, ours in _DEFAULTS.items() if not _was_set(key)}
    if lacks_latex():
        settings["text.usetex"] = False
    buffer = io.BytesIO()
    with matplotlib.rc_context(settings):
        figure = draw(data)
        if "tolerance" in data["changed"]:
            figure.supxlabel(f"Bases have a tolerance of {data['tolerance']:g}.", fontsize="small")
        _make_room(figure)
        figure.savefig(buffer, format=figure_format, metadata=_UNDATED[figure_format])
    return buffer.getvalue()


def _make_room(figure: Figure) -> None:
    """In a small figure, such as a journal's column, break the titles that are too wide, and grow for long labels."""
    FigureCanvasAgg(figure).draw()
    for axes in figure.axes:
        title = axes.title
        middle = (axes.bbox.x0 + axes.bbox.x1) / 2
        share = 2 * min(middle, 0.99 * figure.bbox.width - middle) / max(title.get_window_extent().width, 1)
        if share < 1:
            title.set_text(textwrap.fill(title.get_text(), int(0.9 * share * len(title.get_text()))))
            figure.set_figheight(figure.get_figheight() + 1.2 * title.get_fontproperties().get_size_in_points() / 72)
    figure.canvas.draw()
    excess = max(axes.yaxis.label.get_window_extent().height - axes.bbox.height for axes in figure.axes)
    figure.set_figheight(figure.get_figheight() + max(excess, 0) / figure.dpi)


def _was_set(key: Any) -> bool:
    """By the user's file, even to Matplotlib's own default, or by a script that calls the driver."""
    path = matplotlib.matplotlib_fname()
    is_users = not path.startswith(matplotlib.get_data_path())
    in_file = is_users and key in matplotlib.rc_params_from_file(path, use_default_template=False)
    return in_file or matplotlib.rcParams[key] != matplotlib.rcParamsDefault[key]


def size(width: float, height: float) -> tuple[float, float]:
    """Inches, scaled as the user has scaled Matplotlib's default figure; or else to make room for a larger font."""
    theirs, default = matplotlib.rcParams["figure.figsize"], matplotlib.rcParamsDefault["figure.figsize"]
    if list(theirs) == list(default):
        growth = max(matplotlib.rcParams["font.size"] / _DEFAULTS["font.size"], 1)
        return growth * width, growth * height
    return width * theirs[0] / default[0], height * theirs[1] / default[1]


def ink() -> Any:
    """Black, unless the user draws on a dark ground."""
    return matplotlib.rcParams["text.color"]


def line_width(factor: float) -> float:
    return factor * matplotlib.rcParams["lines.linewidth"]
