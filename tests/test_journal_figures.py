"""The paper's figures at a journal's column, from the results that the project ships."""

import json
from pathlib import Path

import matplotlib
import pytest
from matplotlib.text import Text

import run_experiments as paper
from roq_paper import style

RESULTS = json.loads((Path(__file__).parent.parent / "figures" / "results.json").read_text(encoding="utf-8"))
COLUMN = {"figure.figsize": (3.4, 2.55), "font.size": 8, "font.family": "serif", "savefig.dpi": 100}


def drawn(name, settings):
    figures = []

    def draw(data):
        figures.append(paper.EXPERIMENTS[name].render(data))
        return figures[0]

    with matplotlib.rc_context(settings):
        style.figure_file(draw, RESULTS["experiments"][name], "png")
        figures[0].canvas.draw()
    return figures[0]


@pytest.mark.parametrize("name", [name for name, each in paper.EXPERIMENTS.items() if each.file.endswith(".png")])
def test_no_text_or_legend_is_cut_at_a_journals_column(name):
    figure = drawn(name, COLUMN)
    shown = [axes for axes in figure.axes if axes.axison]
    labels = [text for axes in shown for text in (axes.title, axes.xaxis.label, axes.yaxis.label, *axes.texts)]
    legends = [*figure.legends, *filter(None, (axes.get_legend() for axes in shown))]
    page = figure.bbox.padded(1)
    for artist in [*legends, *filter(Text.get_text, labels)]:
        assert all(page.contains(*corner) for corner in artist.get_window_extent().corners()), artist


def test_the_speed_ups_axis_has_the_papers_25_and_ticks_on_each_side_of_12():
    ticks = {label.get_text() for label in drawn("fig12", {}).axes[0].get_yticklabels()}
    assert {"10", "15", "25"} <= ticks
