"""The tables and the gallery, made from the experiments' plain data."""

import math
from typing import Any, NamedTuple

from . import claims, store
from .markup import Block

Data = dict[str, Any]

_NAMES = {"f0": "f0 [Hz]", "alpha": "α [s]", "tc": "tc [s]", "amplitude": "A", "log_amplitude": "ln A"}
_METHODS = {"full": "full", "roq": "ROQ", "fixed_time": "ROQ, tc = 0 rule", "interpolated": "ROQ, interpolated weights"}
_COUNTS = {"two": "Two parameters", "four": "Four parameters"}
_CHAINS = {
    "same_seed": "one seed, the paper's sampler",
    "same_seed_short": "one seed, the paper's sampler, short chains",
    "independent": "independent seeds, the default sampler",
}


class Entry(NamedTuple):
    """An experiment's place in the gallery."""

    name: str
    files: list[str]
    caption: str
    by_default: bool


def _cells(moments: Data, names: list[str], digits: int = 4) -> list[str]:
    mean, std = moments["mean"], moments["std"]
    return [f"{mean[n]:.{digits}f} ± {std[n]:.{digits}f}" if n in mean else "" for n in names]


def _amplitude_priors(rows: list[Data]) -> str:
    if "amplitude" not in rows[0]["grid"]["mean"] or "prior" not in rows[0]:
        return ""
    tops = ", ".join(f"{row['prior']['amplitude'][1]:g} at SNR {row['snr']:g}" for row in rows)
    return f" The prior of A ends at {tops}. The paper's ends at 10, which excludes the louder injections."


def moments(data: Data) -> list[Block]:
    names = [name for name in _NAMES if name in data["rows"][0]["methods"]["full"]["mean"]]
    values: list[list[Any]] = [["SNR", "method", *(_NAMES[name] for name in names)]]
    checks: list[list[Any]] = [["SNR", "method", "means [σ]", "widths", "ln Z", "log L", "least ESS", "warnings"]]
    for row in data["rows"]:
        truth = {**row["truth"], "log_amplitude": math.log(row["truth"]["amplitude"])}
        values.append([f"**{row['snr']}**", "injected", *(f"{truth[name]:.4g}" for name in names)])
        for method, run in row["methods"].items():
            values.append(["", _METHODS[method], *_cells(run, names)])
            offsets = f"{run['mean_offset']:.3f}", f"{run['width_offset']:.1%}"
            evidence = f"{run['log_evidence'] - row['grid']['log_evidence']:+.2f}"
            error = f"{run['log_likelihood_error']:.1e}" if method != "full" else ""
            warned = "; ".join(message.split(";")[0] for message in run["warnings"])
            checks.append([row["snr"], _METHODS[method], *offsets, evidence, error, f"{run['ess']:.0f}", warned])
        values.append(["", "grid", *_cells(row["grid"], names)])
        values += [["", f"*paper, {_METHODS[m]}*", *_cells(printed, names, 3)] for m, printed in row["paper"].items()]
    return [
        "# Table I: two parameters" if len(names) == 2 else "# Table II: four parameters",
        f"Posterior mean ± standard deviation, from {data['steps']:,} steps of the default sampler. The methods share "
        'a seed, and all rows share a draw of noise. "grid" is the posterior integrated without a sampler. The '
        "paper's noise is another draw, so its digits cannot match." + _amplitude_priors(data["rows"]),
        values,
        "## Checks",
        "Means, widths and ln Z are offsets from the grid's, the largest over the parameters. log L is the largest "
        "difference from the full likelihood at up to 1,000 posterior samples.",
        checks,
    ]


def ks(data: Data) -> list[Block]:
    blocks: list[Block] = [
        "# Kolmogorov-Smirnov tests",
        "Each ROQ against the full likelihood: the statistic D, and its p-value in brackets. Pairs use the test of "
        "Fasano and Franceschini. A p-value assumes independent samples, so only those for independent seeds can be "
        "read as one. With one seed, p is 1 while two chains stay in step, and too small once they part.",
    ]
    for count in _COUNTS:
        cases = data[count]
        for kind, words in _CHAINS.items():
            case = cases[kind]
            rows = [["marginal", *(_METHODS[method] for method in case["tests"])]]
            for marginal in next(iter(case["tests"].values())):
                tests = [by_marginal[marginal] for by_marginal in case["tests"].values()]
                rows.append([marginal, *(f"{test['statistic']:.2g} ({test['p']:.2g})" for test in tests)])
            blocks.append(f"## {_COUNTS[count]}, SNR {cases['snr']:g}: {words}")
            blocks += [f"{case['samples']:,} samples of {case['steps']:,} steps.", rows]
    four = data["four"]
    return blocks + (_short_chains(four["short_chains"], four["snr"]) if "short_chains" in four else [])


def _short_chains(readings: Data, snr: float) -> list[Block]:
    labels = {
        "thinned": "two autocorrelation times apart, from the default sampler",
        "consecutive": "consecutive steps of the paper's sampler",
    }
    rows = [["points", "in each chain", "pairs of chains", "quartiles of D", "quartiles of p"]]
    for name, tests in readings.items():
        quartiles = [", ".join(f"{value:.2g}" for value in tests[key]) for key in ("statistic", "p")]
        rows.append([labels[name], f"{tests['samples']:,}", tests["pairs"], *quartiles])
    return [
        f"## Four parameters, SNR {snr:g}: independent seeds, short chains",
        "The tc = 0 rule against the full likelihood, over all ten marginals of every pair of chains. The paper has D "
        "of about 0.01 and p of about 0.25 to 0.75, which are the quartiles of p for two samples of one distribution.",
        rows,
    ]


def tc_basis(data: Data) -> list[Block]:
    without = data["nodes_without_tc"]
    rows = [["range of tc [s]", "basis vectors", "growth"], ["0", without, ""]]
    for window, nodes in zip(data["windows"], data["nodes"], strict=True):
        rows.append([f"±{window:g}", nodes, f"{nodes / without - 1:+.0%}"])
    return [
        "# The basis with tc as a parameter",
        f"Each basis is `build_rule`'s, validated at a tolerance of {data['tolerance']:g} over the paper's ranges of α "
        "and f0. The paper anticipates tc up to 0.5 s, and its prior is ±2 s.",
        rows,
    ]


def startup(data: Data) -> list[Block]:
    rows = [["weights", "time [ms]", "in calls of the tuned kernel on all bins", "in calls of plain NumPy"]]
    for kind, cost in data["weights"].items():
        worth = [f"{cost['evaluations'][name]:.1f}" for name in ("tuned", "numpy")]
        rows.append([_METHODS[kind], f"{1e3 * cost['seconds']:.3f}", *worth])
    labels = {"roq": _METHODS["interpolated"], "tuned": "tuned kernel on all bins", "numpy": "plain NumPy on all bins"}
    calls = [[labels[name], f"{1e6 * seconds:.2f}"] for name, seconds in data["call"].items()]
    return [
        "# Start-up",
        "Median times on one thread. The paper has about 10 ms, or 85 full evaluations, for the tc = 0 rule. The time "
        "for interpolated weights is that of making an `ROQLikelihood` for tc in ±2 s, with its check of accuracy.",
        rows,
        "One call of each likelihood.",
        [["likelihood", "one call [µs]"], *calls],
    ]


def accuracy(data: Data) -> list[Block]:
    labels = {"paper": "the paper's, from its training grid", "default": "`build_rule`'s, validated"}
    rows = [[labels[name], rule["nodes"], f"{rule['error']:.1e}"] for name, rule in data["rules"].items()]
    return [
        "# Accuracy over the whole prior",
        f"Interpolated weights against the plain NumPy likelihood, on noisy data at SNR {data['snr']:g}, at "
        f"{data['points']:,} points: the corners of the four-parameter prior, and draws from it.",
        [["rule", "nodes", "largest error in log L"], *rows],
    ]


def _changes(data: Data) -> str:
    """The settings that are not the paper's, in words."""
    words = {"snr": "an SNR of", "tolerance": "a tolerance of"}
    return " and ".join(f"{words[name]} {data[name]:g}" for name in data.get("changed", []))


def with_settings(page: list[Block], data: Data) -> list[Block]:
    """The page, with any changed setting stated after its opening."""
    changes = _changes(data)
    return [*page[:2], f"This was run with {changes}, unlike the paper.", *page[2:]] if changes else page


def _cost(runs: list[Data]) -> str:
    machines = " and ".join(sorted({run["machine"] for run in runs}))
    peak = max(run["peak_megabytes"] or 0 for run in runs)
    memory = f" and at most {peak:.0f} MB" if peak else ""
    return f"{sum(run['seconds'] for run in runs):.0f} s{memory} on {machines}"


def gallery(results: Data, entries: list[Entry]) -> list[Block]:
    done = [entry for entry in entries if entry.name in results["experiments"]]
    runs = [results["runs"][entry.name] for entry in done if entry.by_default]
    cost = f" The paper's experiments below took {_cost(runs)}, with any compilation." if runs else ""
    blocks: list[Block] = [
        "# The paper, reproduced",
        "Canizares, Field, Gair and Tiglio, *Gravitational wave parameter estimation with compressed likelihood "
        f"evaluations*, Phys. Rev. D 87, 124005 (2013), with seed {results['seed']}.{cost} "
        f"[{store.RESULTS}]({store.RESULTS}) holds every number and the package versions. The project's "
        "`docs/paper.md` explains each disagreement.",
        *claims.sections(results["claims"]),
    ]
    unjudged: dict[str, list[str]] = {}
    for entry in done:
        if changes := _changes(results["experiments"][entry.name]):
            unjudged.setdefault(changes, []).append(entry.name)
    blocks += [f"Run with {changes}, and so not judged: {', '.join(names)}." for changes, names in unjudged.items()]
    tables = [entry for entry in done if entry.files[0].endswith(".md")]
    if tables:
        links = [f"- [{entry.name}]({entry.files[0]}): {entry.caption}" for entry in tables]
        blocks += ["## Tables", "Each is also written as LaTeX, under the same name with `.tex`.", "\n".join(links)]
    for entry in done:
        if entry not in tables:
            shown = "" if entry.files[0].endswith(".pdf") else "!"
            blocks += [f"## {entry.name}", entry.caption, f"{shown}[{entry.name}]({entry.files[0]})"]
    return blocks
