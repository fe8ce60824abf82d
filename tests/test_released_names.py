"""A program written against a release keeps working: its names, its calls, its defaults and its flags.

Each formats/names_*.json lists what one release offered. Never edit one: add the next release's list beside it.
A parameter is [name, kind] or [name, kind, repr of its default]. The constructors of Rule, Part and Result were never
public. The keys and columns of stored results are held in followup/test_stored_results.py.
"""

import functools
import importlib
import inspect
import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import roq_burst as rb
import roq_followup
import roq_network as rn
import run_experiments as paper

FORMATS = Path(__file__).parent / "formats"
FIRST, LATEST = (json.loads((FORMATS / f"names_{name}.json").read_bytes()) for name in ("v0.1.0", "dd7de4b"))
RELEASES = pytest.mark.parametrize("released", [FIRST, LATEST], ids=["v0.1.0", "dd7de4b"])


def find(dotted):
    module, *names = dotted.split(".")
    return functools.reduce(getattr, names, importlib.import_module(module))


def broken_calls(released, function):
    """The ways in which a call that fitted the released parameters would now fail, or mean something else."""
    signature = inspect.signature(getattr(function, "py_func", function))
    now = signature.parameters
    positional = [name for name, p in now.items() if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    problems = []
    for position, (name, kind, *default) in enumerate(released):
        if kind.startswith("VAR_"):
            if kind not in [p.kind.name for p in now.values()]:
                problems.append(f"{name} is gone")
            continue
        if name not in now or now[name].kind.name not in ("POSITIONAL_OR_KEYWORD", "KEYWORD_ONLY"):
            problems.append(f"{name} is not a keyword")
            continue
        if kind == "POSITIONAL_OR_KEYWORD" and positional[position : position + 1] != [name]:
            problems.append(f"{name} has moved")
        if default and repr(now[name].default) != default[0]:
            problems.append(f"{name} has another default")
    known = [name for name, *_ in released]
    for name, p in now.items():
        if name not in known and p.default is p.empty and not p.kind.name.startswith("VAR_"):
            problems.append(f"{name} is new and required")
    return problems


@pytest.mark.parametrize(
    ("function", "problems"),
    [
        (lambda a, b=1, *, c=2: 0, []),
        (lambda a=0, b=1, c=2, d=3: 0, []),
        (lambda a, d=0, b=1, *, c=2: 0, ["b has moved"]),
        (lambda a, *, b=1, c=2: 0, ["b has moved"]),
        (lambda a, /, b=1, *, c=2: 0, ["a is not a keyword"]),
        (lambda a, b=1: 0, ["c is not a keyword"]),
        (lambda a, b, *, c=3: 0, ["b has another default", "c has another default"]),
        (lambda a, b=1, *, c=2, d: 0, ["d is new and required"]),
    ],
)
def test_the_comparison_allows_additions_and_nothing_else(function, problems):
    released = [["a", "POSITIONAL_OR_KEYWORD"], ["b", "POSITIONAL_OR_KEYWORD", "1"], ["c", "KEYWORD_ONLY", "2"]]
    assert broken_calls(released, function) == problems


@RELEASES
def test_released_names_are_still_exported(released):
    for module, names in released["names"].items():
        assert [name for name in names if name not in find(module).__all__] == []
        assert [name for name in names if not hasattr(find(module), name)] == []


@RELEASES
def test_released_calls_still_fit(released):
    problems = {name: broken_calls(parameters, find(name)) for name, parameters in released["calls"].items()}
    assert {name: found for name, found in problems.items() if found} == {}


@RELEASES
def test_released_classes_keep_their_bases_and_their_fields(released):
    for name, base in released["bases"].items():
        assert issubclass(find(name), find(base)), name
    for name, fields in released.get("fields", {}).items():  # A program may unpack them.
        assert list(find(name)._fields) == fields


@pytest.fixture(scope="module")
def instances():
    rule = rb.load_rule(FORMATS / "rule_v1.npz")
    data = rb.sine_gaussian(rule.f, 1.0, 0.5, amplitude=20.0)
    f = np.arange(20, 200.0, 0.5)
    two = rn.build_rule(lambda f, a: (np.exp(-((f / a) ** 2)), 1j * np.exp(-((f / a) ** 2))), f, {"a": (50, 60)})
    return {
        "roq_burst.Chain": rb.load_chain(FORMATS / "chain_v1.npz"),
        "roq_burst.FullLikelihood": rb.FullLikelihood(rb.sine_gaussian, rule.f, data),
        "roq_burst.Interpolant": rule.linear,
        "roq_burst.Part": rule.parts[0],
        "roq_burst.ROQLikelihood": rb.ROQLikelihood(rule, data),
        "roq_burst.ReducedBasis": rb.greedy_basis(np.eye(3)),
        "roq_burst.Rule": rule,
        "roq_network.NetworkLikelihood": rn.NetworkLikelihood(two, {"H1": 0 * f}, {"H1": 1.0}, 1e9, (0.9, 1.1)),
        "roq_network.Rule": two,
        "roq_network.sites": rn.sites(["H1"]),
    }


@RELEASES
def test_released_attributes_are_still_there(released, instances):
    for kind, names in released["attributes"].items():
        dotted = kind if "." in kind else f"roq_burst.{kind}"
        for name in names:
            was_method = f"{dotted}.{name}" in released["calls"] or name == "save"
            assert inspect.ismethod(getattr(instances[dotted], name)) == was_method, f"{kind}.{name}"


@pytest.mark.parametrize("command", LATEST["flags"])
def test_released_flags_take_as_many_values(command):
    words = [command] if command.endswith(".py") else ["-m", command]
    text = subprocess.check_output([sys.executable, *words, "--help"], cwd=FORMATS.parent.parent, text=True)
    for flag, count in LATEST["flags"][command].items():
        values = {None: r" \S+", 0: "", 2: r" \S+ \S+", "+": r" \S+ \[\S+ \.\.\.\]"}[count]
        assert re.search(rf"^  {flag}{values}(  |$)", text, re.MULTILINE), flag


@pytest.mark.parametrize("call", LATEST["options"])
def test_released_keywords_are_still_known(call):
    """The time is checked after the keywords' names."""
    function = getattr(roq_followup, call)
    with pytest.raises(roq_followup.InputError, match="is not a time"):
        function({}, "noon", **dict.fromkeys(LATEST["options"][call]))
    with pytest.raises(roq_followup.InputError, match="is not an option"):
        function({}, "noon", colour=None)


def test_the_drivers_released_flags_keep_their_meanings(tmp_path, monkeypatch):
    def asked(*arguments):
        calls = []

        def record(study, name, folder):
            calls.append((study.seed, name, folder))
            return {"claims": []}

        monkeypatch.setattr(paper, "run", record)
        paper.main(arguments)
        return calls

    monkeypatch.chdir(tmp_path)
    names = LATEST["experiments"]
    by_default = asked()
    assert [name for name in names if (0, name, Path("figures")) not in by_default] == ["pp"]
    chosen = asked("--out", "other", "--seed", "7", "--only", *names[:2], "--only", *names[2:])
    assert chosen == [(7, name, Path("other")) for name in names]
