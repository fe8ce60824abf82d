"""The page, its figures and the other files."""

from dataclasses import replace
from html.parser import HTMLParser

import numpy as np
import pytest
from followup_cases import ODD_NAME

from roq_followup import Result
from roq_followup.fitting.records import Interval
from roq_followup.outputs.sky_figure import sky_samples


def test_the_report_stands_alone_and_keeps_names_as_text(finished):
    tags, text, parser = [], [], HTMLParser()
    parser.handle_starttag, parser.handle_data = lambda tag, attrs: tags.append((tag, dict(attrs))), text.append
    parser.feed((finished / "report.html").read_text(encoding="utf-8"))
    links = [attrs[key] for _, attrs in tags for key in ("src", "href") if key in attrs]
    assert len(links) == 5 and all(link.startswith("data:image/png") for link in links)
    assert not {"b", "script"} & {tag for tag, _ in tags}
    assert all(
        words in "".join(text) for words in (f"H1 {ODD_NAME}.h5", "A coherent signal", "--background 4", np.__version__)
    )
    assert {p.name for p in finished.glob("[a-z]*")} == {
        "report.html",
        "result.json",
        "samples.csv",
        "bilby_result.json",
    }


def test_the_sky_map_puts_a_position_under_its_own_labels():
    place = {"ra": np.radians(4 * 15), "dec": np.radians(30)}
    (axes,) = sky_samples({name: np.full(3, value) for name, value in place.items()}, place).axes
    x = {label.get_text(): tick for label, tick in zip(axes.get_xticklabels(), axes.get_xticks(), strict=True)}
    y = {label.get_text(): tick for label, tick in zip(axes.get_yticklabels(), axes.get_yticks(), strict=True)}
    np.testing.assert_allclose(axes.collections[0].get_offsets(), [[x["4h"], y["30°"]]] * 3)
    np.testing.assert_allclose(axes.lines[0].get_xydata(), [[x["4h"], y["30°"]]])
    assert x["4h"] > x["12h"] == pytest.approx(0)  # East is to the left, as on the sky.
    assert y["30°"] > 0


def test_the_page_shows_each_warning_as_text(finished, tmp_path):
    replace(Result.load(finished), warnings=[ODD_NAME], _files={}).save(tmp_path)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "<li>&lt;b&gt;&amp;" in page and "No warnings" not in page


def test_kilohertz_is_printed_in_full(finished):
    result = Result.load(finished)
    result.quantiles.update(f0=Interval(999.7, 2503.2, 12000.4), q=Interval(2.612, 3.1, 30.04))
    text = result.summary()
    assert "2503 (90 %: 1000 to 12000)" in text and "3.1 (90 %: 2.61 to 30)" in text


@pytest.mark.parametrize(
    ("target", "name"),
    [("models.sine_gaussian.model.bilby_json", "bilby_result.json"), ("outputs.figures.background", "report.html")],
)
@pytest.mark.slow
def test_an_output_that_fails_loses_no_other(target, name, finished, tmp_path, monkeypatch):
    result = replace(Result.load(finished), _files={})
    result.save(tmp_path)
    monkeypatch.setattr(f"roq_followup.{target}", lambda *_, **__: 1 / 0)
    with pytest.warns(UserWarning, match=f"{name} could not be made .ZeroDivisionError"):
        result.save(tmp_path)
    assert {p.name for p in tmp_path.iterdir()} == {p.name for p in finished.iterdir()} - {name}
    assert name in Result.load(tmp_path).warnings[-1]


def test_a_number_that_is_not_finite_is_stored_and_read(finished, tmp_path):
    result = Result.load(finished)
    fits = {"sine_gaussian": replace(result.fits["sine_gaussian"], log_bayes=float("nan"))}
    replace(result, fits=fits, _files={}).save(tmp_path)
    assert np.isnan(Result.load(tmp_path).log_bayes) and len(list(tmp_path.glob("[a-z]*"))) == 4
