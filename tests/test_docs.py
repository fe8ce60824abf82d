"""The manual's code runs, its links lead somewhere, and CI runs the README's test command."""

import dataclasses
import re
from pathlib import Path
from types import SimpleNamespace

import pytest

from benchmarks.page import replace_section
from docs import make_reference

ROOT = Path(__file__).resolve().parent.parent
PAGES = [ROOT / "README.md", ROOT / "figures" / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SLOW_PAGES = ("followup", "network", "binaries", "long-signals")


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


def name(page):
    return str(page.relative_to(ROOT))


def with_speed(page):
    return pytest.param(page, marks=pytest.mark.slow) if page.stem in SLOW_PAGES else page


@pytest.mark.filterwarnings("error::roq_burst.ChainWarning")
@pytest.mark.parametrize("page", [with_speed(page) for page in PAGES if blocks(page, "python")], ids=name)
def test_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(compile("\n".join(blocks(page, "python")), str(page), "exec"), {"__name__": "__main__"})


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_links_resolve(page):
    prose = re.sub(r"(`+).+?\1|\\\]", "", page.read_text(encoding="utf-8"), flags=re.S)
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


def test_the_reference_is_current():
    current = make_reference.PAGE.read_text(encoding="utf-8") == make_reference.page()
    assert current, f"docs/reference.md is out of date: run `{make_reference.COMMAND}`"


def test_every_public_name_has_a_docstring():
    entries = {entry.name: entry for entry in make_reference.entries()}
    assert [entry.name for entry in make_reference.entries() if not entry.text] == []
    assert {"MAX_BYTES", "ROQLikelihood.search", "FullLikelihood.fisher", "Chain.warnings", "export_rule"} < set(
        entries
    )
    assert "search(intrinsic, tc_range=None" in entries["ROQLikelihood.search"].usage


def test_the_reference_sees_a_missing_docstring():
    @dataclasses.dataclass
    class Bare:
        __module__ = "roq_burst"
        size: int

        def method(self):
            pass

    module = SimpleNamespace(__name__="m", __doc__="A module.", __all__=["Bare", "call"], Bare=Bare, call=lambda: 0)
    missing = [entry.name for entry in make_reference.module_entries(module) if not entry.text]
    assert missing == ["Bare", "Bare.method", "call"]


def test_a_docstrings_mathematics_is_not_markup():
    docstring = (
        "<a|b> is a b*, as in `x[0]`::\n\n    I[h](f)\n\nParameters\n----------\nf : array\n    The grid.\nh : One."
    )
    expected = "\\<a\\|b> is a b\\*, as in `x[0]`:\n\n```text\nI[h](f)\n```\n\n"
    expected += "**Parameters**\n\n- `f`: (array) The grid.\n- `h`: One."
    assert make_reference.markdown(docstring) == expected


def test_a_benchmark_replaces_its_own_section_and_no_other(tmp_path):
    path = tmp_path / "page.md"
    path.write_text("# Title\n\n### One\n\nOld.\n\nTable.\n\n## Part\n\n### Two\n\nOld.\n")
    replace_section(path, "One", "First.")
    replace_section(path, "Two", "Second.")
    assert path.read_text() == "# Title\n\n### One\n\nFirst.\n\n## Part\n\n### Two\n\nSecond.\n"
    with pytest.raises(ValueError, match="no section 'Three'"):
        replace_section(path, "Three", "Lost.")


def test_every_benchmark_has_its_section():
    page = (ROOT / "docs" / "validation.md").read_text(encoding="utf-8")
    titles = re.findall(r'Section\("(.*?)"', (ROOT / "benchmarks" / "__main__.py").read_text(encoding="utf-8"))
    assert titles and [title for title in titles if f"\n### {title}\n" not in page] == []


def test_ci_runs_the_readmes_test_command():
    (command,) = (block for block in blocks(ROOT / "README.md", "sh") if "pytest" in block)
    assert command in (ROOT / ".ci" / "run").read_text()
