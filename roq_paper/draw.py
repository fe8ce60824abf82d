"""The figures, each drawn from its experiment's plain data. Every number in a label comes from those data."""

import itertools
from typing import Any

import numpy as np
import scipy.ndimage
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FixedLocator, NullFormatter

from . import style
from .claims import FALSE_ALARM
from .style import ink, line_width

Data = dict[str, Any]

_BLUE, _RED, _GREEN, _ORANGE, _GREY = "C0", "C1", "C2", "C3", "0.5"  # Named for the colours of our own style.
_AXES = {"alpha": r"$\alpha$ [s]", "f0": "$f_0$ [Hz]", "tc": "$t_c$ [s]", "amplitude": "$A$"}
_FREQUENCY, _BASIS_SIZE, _STEPS = "frequency [Hz]", "basis vectors, $m$", "steps in the chain"
_METHODS = {
    "full": "full likelihood",
    "roq": "ROQ",
    "fixed_time": "ROQ, $t_c = 0$ rule",
    "interpolated": "ROQ, interpolated weights",
}
_TIMED: dict[str, Data] = {
    "numpy": {"label": "NumPy, all bins", "color": _GREEN, "marker": "^"},
    "numpy_roq": {"label": "NumPy, ROQ", "color": _GREEN, "marker": "v", "linestyle": "--"},
    "tuned": {"label": "compiled, all bins", "color": _BLUE, "marker": "s"},
    "roq": {"label": "compiled, ROQ", "color": _BLUE, "marker": "o", "linestyle": "--"},
    "local": {"label": "compiled, a local rule", "color": _RED, "marker": "x", "linestyle": "-."},
}
_SPEED_UPS: dict[str, Data] = {
    "numpy_roq": {"label": "ROQ and all bins, both in NumPy", "color": _GREEN, "marker": "v"},
    "tuned": {"label": "ROQ and all bins, both compiled", "color": _BLUE, "marker": "o"},
    "local": {"label": "a local rule and all bins, both compiled", "color": _RED, "marker": "x", "linestyle": "-."},
    "numpy": {"label": "compiled ROQ and all bins in NumPy", "color": _ORANGE, "marker": "^", "linestyle": "--"},
}
_RATIOS = (0.5, 1, 2, 5, 10, 15, 25, 50, 100, 200, 500, 1000)  # Ticks, among which is the paper's 25.
_CREDIBLE = (0.95, 0.68)


def _method(name: str) -> Data:
    """The line of one likelihood's posterior. They lie on top of each other, so the first is the widest."""
    lines = {"full": (_BLUE, "-", 1.8), "fixed_time": (ink(), ":", 0.9)}
    colour, line, width = lines.get(name, (_ORANGE, "--", 1.0))
    return {"label": _METHODS[name], "color": colour, "linestyle": line, "linewidth": line_width(width)}


def _scientific(number: float) -> str:
    mantissa, exponent = f"{number:e}".split("e")
    factor = "" if float(mantissa) == 1 else rf"{float(mantissa):g} \times "
    return f"${factor}10^{{{int(exponent)}}}$"


def _panels(rows: int = 1, columns: int = 1, size: tuple[float, float] = (6.4, 4.4), **shared: Any) -> tuple[Any, Any]:
    figure = Figure(style.size(*size))
    return figure, figure.subplots(rows, columns, **shared)


def _legend_above(figure: Figure, axes: Any, columns: int) -> None:
    """In as many of so many columns as fit. The figure grows by any further rows."""
    heights = []
    for count in range(columns, 0, -1):
        legend = figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=count)
        extent = legend.get_window_extent()
        heights.append(extent.height / figure.dpi)
        if extent.width < 0.97 * figure.bbox.width or count == 1:
            break
        legend.remove()
    figure.set_figheight(figure.get_figheight() + heights[-1] - heights[0])


def _against_size(axes: Any, values: Any, *line: str, **options: Any) -> None:
    axes.semilogy(np.arange(1, len(values) + 1), values, *line, **options)


def greedy_points(data: Data) -> Figure:
    figure, axes = _panels(size=(6.4, 5.2))
    first = list(zip(data["alpha"][:10], data["f0"][:10], strict=True))
    axes.plot(*np.transpose(first), "o", color=_BLUE)
    for number, (alpha, f0) in enumerate(first, 1):
        axes.annotate(str(number), (alpha, f0), xytext=(0, 6), textcoords="offset points", ha="center")
    axes.set(
        xlabel=_AXES["alpha"], ylabel=_AXES["f0"], ylim=(-0.05, 1.09), title=f"The first {len(first)} greedy points"
    )
    inset = axes.inset_axes((0.2, 0.27, 0.52, 0.46))
    inset.plot(data["alpha"], data["f0"], "*", color=ink(), markersize=4)
    inset.set_title(f"all {len(data['alpha'])}", fontsize="small")
    inset.tick_params(labelsize="x-small")
    return figure


def greedy_error(data: Data) -> Figure:
    figure, axes = _panels()
    _against_size(axes, data["error"], ".-", color=_BLUE, label="worst training waveform")
    label = f"tolerance of {_scientific(data['tolerance'])}, met at $m$ = {data['size']}"
    axes.axhline(data["tolerance"], color=_GREY, linestyle=":", label=label)
    axes.set(xlabel=_BASIS_SIZE, ylabel=r"squared projection error, $\sigma_m$")
    axes.legend()
    return figure


def eim_iterations(data: Data) -> Figure:
    figure, (top, bottom) = _panels(2, size=(6.4, 6.4), sharex=True)
    f, first, vector, guess = (np.array(data[key])[1:] for key in ("f", "e1", "e2", "interpolant"))
    *earlier, new = data["nodes"]
    j = len(data["nodes"])
    star = {"marker": "*", "linestyle": "", "color": _RED, "markersize": 12}
    top.semilogx(f, np.abs(first), color=_BLUE, label="$|e_1|$")
    top.plot(earlier[0], np.abs(first).max(), **star, label=f"$F_1$ = {earlier[0]:.3g} Hz")
    top.set(title="Iteration 1: a node where the first vector is largest", ylabel="value, for unit norm")
    top.legend(loc="upper left")

    interpolant = rf"\mathcal{{I}}_{{{j - 1}}}[e_{{{j}}}]"
    error = np.abs(guess - vector)
    bottom.semilogx(f, vector, color=_BLUE, label=f"$e_{{{j}}}$")
    bottom.semilogx(f, guess, "--", color=_GREEN, label=f"${interpolant}$")
    bottom.semilogx(f, error, ":", color=ink(), label=f"$|{interpolant} - e_{{{j}}}|$")
    bottom.plot(earlier, np.interp(earlier, f, vector), "o", color=ink(), fillstyle="none", label="earlier nodes")
    bottom.plot(new, error.max(), **star, label=f"$F_{{{j}}}$ = {new:.3g} Hz")
    bottom.set(title=f"Iteration {j}: a node where the interpolant errs most", ylabel="value, for unit norm")
    bottom.set_xlabel(_FREQUENCY)
    bottom.legend(loc="upper center", ncols=2)
    bottom.set_ylim(top=2.2 * error.max())  # Room for it.
    return figure


def eim_nodes(data: Data) -> Figure:
    figure, axes = _panels(size=(7, 4.6))
    styles = zip((_BLUE, _ORANGE, _GREEN, ink()), ("-", "--", "-.", ":"), strict=True)
    for (alpha, f0), h, (colour, line) in zip(data["corners"], data["waveforms"], styles, strict=True):
        label = rf"$\alpha$ = {alpha:g} s, $f_0$ = {f0:g} Hz"
        axes.semilogx(data["f"][1:], np.divide(h[1:], max(h)), line, color=colour, label=label)
    axes.plot(data["nodes"], np.full(len(data["nodes"]), -0.05), "*", color=_RED, label=f"{len(data['nodes'])} nodes")
    axes.set(xlabel=_FREQUENCY, ylabel=r"$|\tilde h|$, over its peak")
    _legend_above(figure, axes, 3)
    return figure


def interpolation_error(data: Data) -> Figure:
    figure, axes = _panels()
    _against_size(axes, data["bound"], "-.", color=_RED, label=r"bound, $\Lambda_m^2 \sigma_m$")
    _against_size(axes, data["interpolation"], "--", color=ink(), label="interpolation")
    _against_size(axes, data["projection"], color=_BLUE, label=r"projection, $\sigma_m$")
    _against_size(axes, data["training"], ":", color=_GREY, label="projection, on the training grid")
    axes.set(xlabel=_BASIS_SIZE, ylabel="largest squared error", title=f"{data['waveforms']:,} random waveforms")
    axes.legend(loc="lower left")
    return figure


def weights(data: Data) -> Figure:
    figure, panels = _panels(2, size=(7, 6), sharex=True)
    for axes, key, title in zip(panels, ("noise_free", "noisy"), ("$s = h$", "$s = h + n$"), strict=True):
        axes.axhline(0, color=_GREY, linewidth=0.6)
        axes.semilogx(data["nodes"], data[key]["real"], "s", color=_RED, fillstyle="none", label="real part")
        axes.semilogx(data["nodes"], data[key]["imag"], "d", color=_BLUE, markersize=5, label="imaginary part")
        axes.set(title=f"{title}, SNR {data['snr']:g}", ylabel="weight, $w_k$")
    panels[1].set_xlabel("node, $F_k$ [Hz]")
    _legend_above(figure, panels[0], 2)
    return figure


def integration_error(data: Data) -> Figure:
    figure, axes = _panels()
    draws = f"of {data['noise_draws']} draws"
    axes.fill_between(
        np.arange(len(data["signal"])) + 1,
        data["noise_least"],
        data["noise_most"],
        color=_GREY,
        alpha=0.15,
        linewidth=0,
    )
    _against_size(axes, data["noise_most"], "--", color=_BLUE, label=f"$s = n$, worst {draws}")
    _against_size(axes, data["noise_least"], "-.", color=_RED, label=f"$s = n$, best {draws}")
    _against_size(axes, data["self_overlap"], ":", color=_GREEN, label="$s = h$, each waveform with itself")
    _against_size(axes, data["signal"], color=ink(), label="$s = h$, the injection at unit norm")
    title = f"{data['waveforms']:,} random unit-norm waveforms"
    axes.set(xlabel="nodes, $m$", ylabel=r"largest error in $\langle s|h \rangle$", title=title)
    axes.legend(loc="lower left")
    return figure


def arrival_time_error(data: Data) -> Figure:
    figure, axes = _panels(size=(6.4, 4.8))
    for method, colour in (("fixed_time", _RED), ("interpolated", _BLUE)):
        for key, line, words in (("noisy", "-", "with noise"), ("noise_free", "--", "no noise")):
            label = f"{_METHODS[method]}, {words}"
            axes.semilogy(data["tc"], data[key][method], line, color=colour, label=label)
    axes.set(xlabel=_AXES["tc"], ylabel=r"largest error in $\langle s|h \rangle$")
    axes.set_title(f"Data at SNR {data['snr']:g}, and {data['waveforms']:,} unit-norm waveforms")
    _legend_above(figure, axes, 2)
    return figure


def cumulative(data: Data) -> Figure:
    figure, panels = _panels(1, 2, (8, 3.8), sharey=True)
    for axes, name in zip(panels, ("f0", "alpha"), strict=True):
        curves = data[name]
        for method in ("full", "roq"):
            axes.plot(curves["x"], curves[method], **_method(method))
        axes.plot(curves["x"][::4], curves["grid"][::4], ".", color=ink(), markersize=4, label="integrated on a grid")
        low, high = np.interp([0.001, 0.999], curves["grid"], curves["x"])
        axes.set(xlabel=_AXES[name], xlim=(max(low - (high - low) / 5, 0), high + (high - low) / 5))
    panels[0].set_ylabel(f"cumulative probability, SNR {data['snr']:g}")
    _legend_above(figure, panels[0], 3)
    return figure


def _contours(axes: Any, x: Any, y: Any, counts: Any, total: int, line: Data) -> None:
    smooth = scipy.ndimage.gaussian_filter(np.array(counts, float), 0.6)
    ranked = np.sort(smooth.ravel())[::-1]
    levels = np.unique(np.interp(np.multiply(_CREDIBLE, total), ranked.cumsum(), ranked))
    x, y = (np.convolve(edges, [0.5, 0.5], "valid") for edges in (x, y))
    lines = {"colors": [line["color"]], "linestyles": line["linestyle"], "linewidths": line["linewidth"]}
    axes.contour(x, y, smooth.T, levels, **lines)


def corner(data: Data) -> Figure:
    edges, names = data["edges"], list(data["edges"])
    figure, grid = _panels(len(names), len(names), (8.5, 8.5), sharex="col")
    for (row, y), (column, x) in itertools.product(enumerate(names), repeat=2):
        axes = grid[row, column]
        if column > row:
            axes.set_axis_off()
            continue
        for method, counts in data["counts"].items():
            if x == y:
                axes.stairs(counts[x] / np.diff(edges[x]) / data["samples"], edges[x], **_method(method))
            else:
                _contours(axes, edges[x], edges[y], counts[f"{x}, {y}"], data["samples"], _method(method))
        axes.axvline(data["truth"][x], color=_GREY, linewidth=0.7)
        if x == y:
            axes.set_yticks([])
        else:
            axes.axhline(data["truth"][y], color=_GREY, linewidth=0.7)
            axes.set_ylim(edges[y][0], edges[y][-1])
            axes.tick_params(labelleft=column == 0)
    for i, name in enumerate(names):
        grid[-1, i].set(xlabel=_AXES[name], xlim=(edges[name][0], edges[name][-1]))
        grid[i, 0].set_ylabel(_AXES[name] if i else "density")
    handles = [Line2D([], [], **_method(method)) for method in data["counts"]]
    handles.append(Line2D([], [], color=_GREY, linewidth=0.7, label="injection"))
    shares = " and ".join(rf"${100 * share:g}\,\%$" for share in sorted(_CREDIBLE))
    title = f"SNR {data['snr']:g}; contours hold {shares}"
    figure.legend(handles=handles, loc="upper right", title=title, fontsize="medium")
    return figure


def run_time(data: Data) -> Figure:
    figure, axes = _panels(size=(6.4, 4.8))
    for name, line in _TIMED.items():
        if name in data["seconds"]:
            seconds = np.mean(data["seconds"][name], axis=1)
            axes.loglog(data["steps"][: seconds.size], seconds, **line)
    title = f"Four parameters at SNR {data['snr']:g}, one thread: {data['bins']:,} bins, {data['nodes']} nodes"
    axes.set(xlabel=_STEPS, ylabel="run time after start-up [s]", title=title)
    _legend_above(figure, axes, 3)
    return figure


def speed_up(data: Data) -> Figure:
    figure, panels = _panels(1, 2, (9, 4.8), sharey=True)
    for axes, key, claimed in zip(panels, ("paper", "just_enough"), (25, 10), strict=True):
        case = data[key]
        for name, line in _SPEED_UPS.items():
            if name in case:
                steps = case["steps"][: len(case[name]["mean"])]
                axes.fill_between(steps, case[name]["least"], case[name]["most"], color=line["color"], alpha=0.2, lw=0)
                axes.loglog(steps, case[name]["mean"], **line)
                if (last := case[name]["mean"][-1]) > 2:  # The lower ones lie on top of each other.
                    look = {"color": line["color"], "fontsize": "small", "va": "center"}
                    axes.annotate(f"{last:.3g}", (steps[-1], last), (4, 0), textcoords="offset points", **look)
        axes.axhline(claimed, color=_GREY, linestyle=":", label="the paper's value")
        title = f"{case['duration']} s at {case['rate']} Hz:\n{case['bins']:,} bins, {case['nodes']} nodes"
        axes.set(xlabel=_STEPS, title=title, xlim=(None, 4 * case["steps"][-1]))
        axes.yaxis.set(major_locator=FixedLocator(_RATIOS), major_formatter="{x:g}", minor_formatter=NullFormatter())
        axes.grid(axis="y", alpha=0.3)
    panels[0].set_ylabel(f"full time / ROQ time, SNR {data['snr']:g}\n(mean and range of {data['seeds']} seeds)")
    _legend_above(figure, panels[0], 2)
    return figure


def pp(data: Data) -> Figure:
    figure, axes = _panels(size=(5.6, 5.6))
    ends = np.array([0, 1])
    label = rf"${100 * (1 - FALSE_ALARM):g}\,\%$ band, for all at once"
    axes.fill_between(ends, ends - data["band"], ends + data["band"], color=_GREY, alpha=0.2, linewidth=0, label=label)
    styles = zip((_BLUE, _RED, _GREEN, ink()), ("-", "--", "-.", ":"), strict=True)
    for (name, ranks), (colour, line) in zip(data["ranks"].items(), styles, strict=True):
        label = f"{_AXES[name].split(' [')[0]}, $p$ = {data['p'][name]:.2f}"
        axes.step([0, *sorted(ranks)], np.linspace(0, 1, len(ranks) + 1), line, where="post", color=colour, label=label)
    axes.set(xlabel="posterior mass below the true value", ylabel="share of injections", xlim=ends, ylim=ends)
    axes.set_title(f"{data['injections']} injections from the prior")
    axes.legend(loc="upper left")
    return figure
