"""Reproduce every figure and table of Canizares, Field, Gair and Tiglio, Phys. Rev. D 87, 124005 (2013).

Each experiment below returns plain data, which goes into results.json and is drawn or tabulated by roq_paper.
"""

import argparse
import inspect
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.stats

import roq_burst as rb
from roq_output.console import forgiving_console
from roq_output.folder import changed
from roq_output.values import plain
from roq_paper import claims, draw, errors, markup, pages, posteriors, problem, store, style, timing
from roq_paper.baselines import NumpyLikelihood
from roq_paper.problem import BOUNDS, PRIOR, TC_RANGE, TOLERANCE, F, Study

Data = dict[str, Any]

# The SNR of each experiment that has a single one, unless --snr gives another.
SNRS = {"fig06": 10, "fig08": 10, "fig09": 5, "fig10": 10, "accuracy": 10}
SNRS |= dict.fromkeys(("fig11", "fig12", "startup"), timing.SNR)


def fig01(study: Study) -> Data:
    """The points that the greedy algorithm picks from the training grid, in order."""
    alpha, f0 = problem.training_points()[study.basis.indices].T
    return {"alpha": alpha, "f0": f0}


def fig02(study: Study) -> Data:
    """The largest squared projection error over the training grid, against the size of the basis."""
    return {"size": len(study.basis.basis), "error": study.basis.errors}


def fig03(study: Study) -> Data:
    """The first iteration of the empirical interpolation method, and the first whose interpolant is large.

    The earliest basis vectors hardly overlap, so each is all but zero at the nodes before it.
    """
    basis = study.basis.basis
    for j in range(1, len(basis)):
        so_far = rb.empirical_interpolation(basis[:j])
        guess = basis[j, so_far.indices] @ so_far.matrix
        if np.abs(guess).max() > 0.4 * np.abs(basis[j]).max():
            break
    return {"f": F, "e1": basis[0], "e2": basis[j], "interpolant": guess, "nodes": study.rule.nodes[: j + 1]}


def fig04(study: Study) -> Data:
    """The interpolation nodes, over the waveforms at the four corners of the range."""
    corners = errors.corners(BOUNDS)
    return {"f": F, "nodes": study.rule.nodes, "corners": corners, "waveforms": np.abs(problem.shapes(corners))}


def fig05(study: Study) -> Data:
    """Projection and interpolation errors of random waveforms, and the Lebesgue bound."""
    steps = list(errors.truncations(study.basis.basis, problem.shapes(study.points())))
    projection = np.array([step.projection.max() for step in steps])
    lebesgue = np.array([step.interpolant.lebesgue for step in steps])
    phase = errors.phase_errors(study.basis.basis, study.points()[:1000])
    return {
        "waveforms": study.sizes.waveforms,
        "training": study.basis.errors,
        "projection": projection,
        "interpolation": [step.interpolation.max() for step in steps],
        "lebesgue": lebesgue,
        "bound": lebesgue**2 * projection,
        "other_phase": {"median": np.median(phase), "most": phase.max()},
        "worst": dict(zip(BOUNDS, study.points()[steps[-1].projection.argmax()], strict=True)),
    }


def fig06(study: Study) -> Data:
    """The quadrature weights for the injection, without noise and with it."""
    snr = study.snr or SNRS["fig06"]
    signals = {"noise_free": rb.sine_gaussian(F, **problem.injection(snr)), "noisy": study.data(snr)}
    weights = {name: problem.fixed_time_weights(study.rule, data) for name, data in signals.items()}
    return {"nodes": study.rule.nodes, **{name: {"real": w.real, "imag": w.imag} for name, w in weights.items()}}


def fig07(study: Study) -> Data:
    """The largest integration error against the number of nodes, for s = h and for pure noise."""
    rows, rng = problem.shapes(study.points()), study.rng("pure noise")
    steps = list(errors.truncations(study.basis.basis, rows))
    noise = np.array([problem.white_noise(rng) for _ in range(study.sizes.noise_draws)])
    signal = rb.sine_gaussian(F, **problem.injection(snr=1, free=2))
    worst = errors.overlap_errors([step.interpolant for step in steps], rows, np.vstack([signal, noise]))
    return {
        "waveforms": len(rows),
        "noise_draws": len(noise),
        "signal": worst[:, 0],
        "self_overlap": [np.abs(step.self_overlap).max() for step in steps],
        "noise_least": worst[:, 1:].min(axis=1),
        "noise_most": worst[:, 1:].max(axis=1),
    }


def fig08(study: Study) -> Data:
    """The largest overlap error against arrival time, for the tc = 0 rule and for interpolated weights."""
    rows, times = problem.shapes(study.points()), np.linspace(*TC_RANGE, 161)
    snr = study.snr or SNRS["fig08"]
    noisy = errors.time_errors(study.rule, rows, study.data(snr), times)
    noise_free = errors.time_errors(study.rule, rows, rb.sine_gaussian(F, **problem.injection(snr)), times)
    change = errors.weight_changes(study.rule, study.data(snr), times)
    return {"waveforms": len(rows), "tc": times, "noisy": noisy, "noise_free": noise_free, "weight_change": change}


def fig09(study: Study) -> Data:
    """Cumulative posteriors of f0 and alpha, with tc and the amplitude known."""
    snr = study.snr or SNRS["fig09"]
    runs, result = posteriors.compared(study, 2, snr), {}
    for i, name in enumerate(BOUNDS):
        x, grid = posteriors.reference(study, 2, snr).cdf[name]
        curves = {m: np.searchsorted(np.sort(c.samples[:, i]), x, "right") / len(c.samples) for m, c in runs.items()}
        result[name] = {"x": x, "grid": grid, **curves}
    return result


def fig10(study: Study) -> Data:
    """The four-parameter posterior. The prior's upper limit cuts off A, which has a ridge towards small f0."""
    snr = study.snr or SNRS["fig10"]
    histograms = posteriors.histograms(posteriors.compared(study, 4, snr))
    return {"truth": problem.injection(snr), "prior": problem.prior(snr, 4), **histograms}


def fig11(study: Study) -> Data:
    """The run time of the paper's sampler after start-up, against the length of the chain."""
    times, call = timing.run_times(study), timing.unit_costs(study)["numpy"]
    step = np.mean(times["seconds"]["roq"][-1]) / times["steps"][-1]
    return {**times, "roq_step": step, "numpy_call": call, "steps_per_numpy_call": call / step}


def fig12(study: Study) -> Data:
    """The speed-up over each baseline, on the paper's segment and on one just enough for the source."""
    paper, small = timing.run_times(study), timing.run_times(study, *timing.just_enough())
    return {"seeds": study.sizes.timed_seeds, "paper": timing.speed_ups(paper), "just_enough": timing.speed_ups(small)}


def table1(study: Study) -> Data:
    """Means and widths with two free parameters."""
    return posteriors.table(study, 2)


def table2(study: Study) -> Data:
    """Means and widths with four free parameters."""
    return posteriors.table(study, 4)


def ks(study: Study) -> Data:
    """Kolmogorov-Smirnov tests of the ROQ's posteriors against the full likelihood's."""
    result: Data = {
        label: {
            "snr": snr,
            "same_seed": posteriors.same_seed_tests(study, free, snr, study.sizes.steps, posteriors.THIN),
            "same_seed_short": posteriors.same_seed_tests(study, free, snr, study.sizes.short_steps, 1),
            "independent": posteriors.independent_tests(study, free, snr),
        }
        for label, free, snr in (("two", 2, study.snr or SNRS["fig09"]), ("four", 4, study.snr or SNRS["fig10"]))
    }
    result["four"]["short_chains"] = posteriors.short_chain_tests(study, result["four"]["snr"])
    return result


def tc_basis(study: Study) -> Data:
    """The size of the basis when tc is one of its parameters."""
    windows = study.sizes.tc_windows
    return {
        "windows": windows,
        "nodes": [problem.rule_with_tc(window, study.tolerance).nodes.size for window in windows],
        "nodes_without_tc": problem.default_rule(study.tolerance).nodes.size,
    }


def startup(study: Study) -> Data:
    """The time to make the weights, and the number of full evaluations that it is worth."""
    cost = timing.unit_costs(study)
    weights = {
        kind: {"seconds": cost[kind], "evaluations": {name: cost[kind] / cost[name] for name in timing.BASELINES}}
        for kind in ("fixed_time", "interpolated")
    }
    return {"weights": weights, "call": {name: cost[name] for name in ("roq", *timing.BASELINES)}}


def accuracy(study: Study) -> Data:
    """The largest error in log L anywhere in the prior, on noisy data."""
    data = study.data(study.snr or SNRS["accuracy"])
    rules = {"paper": study.rule, "default": problem.default_rule(study.tolerance)}
    thetas = np.vstack([errors.corners(PRIOR), problem.draw(study.rng("accuracy"), PRIOR, study.sizes.waveforms)])
    exact, result = list(map(NumpyLikelihood(F, data), thetas)), {}
    for name, rule in rules.items():
        like = problem.interpolated(rule, data)
        result[name] = {"nodes": rule.nodes.size, "error": np.abs(like(thetas) - exact).max()}
    return {"points": len(thetas), "rules": result}


def pp(study: Study) -> Data:
    """The PP plot of the default rule and sampler, over injections drawn from the prior."""
    ranks, ess = posteriors.injection_ranks(study)
    tests = {name: scipy.stats.kstest(column, "uniform") for name, column in zip(PRIOR, ranks.T, strict=True)}
    return {
        "injections": len(ranks),
        "steps": study.sizes.injection_steps,
        "ranks": dict(zip(PRIOR, ranks.T, strict=True)),
        "distance": {name: test.statistic for name, test in tests.items()},
        "p": {name: test.pvalue for name, test in tests.items()},
        "band": scipy.stats.kstwo.isf(claims.FALSE_ALARM / len(PRIOR), len(ranks)),
        "least_ess": ess.round(),
    }


class Experiment(NamedTuple):
    compute: Callable[[Study], Data]
    render: Callable[[Data], Any]
    file: str
    by_default: bool = True

    def files(self, figure_format: str) -> list[str]:
        """A figure has one, and a table two."""
        suffixes = [".md", ".tex"] if self.file.endswith(".md") else [f".{figure_format}"]
        return [str(Path(self.file).with_suffix(suffix)) for suffix in suffixes]


EXPERIMENTS = {
    experiment.compute.__name__: experiment
    for experiment in (
        Experiment(fig01, draw.greedy_points, "fig01_greedy_points.png"),
        Experiment(fig02, draw.greedy_error, "fig02_greedy_error.png"),
        Experiment(fig03, draw.eim_iterations, "fig03_eim_iterations.png"),
        Experiment(fig04, draw.eim_nodes, "fig04_eim_nodes.png"),
        Experiment(fig05, draw.interpolation_error, "fig05_interpolation_error.png"),
        Experiment(fig06, draw.weights, "fig06_weights.png"),
        Experiment(fig07, draw.integration_error, "fig07_integration_error.png"),
        Experiment(fig08, draw.arrival_time_error, "fig08_arrival_time_error.png"),
        Experiment(fig09, draw.cumulative, "fig09_two_parameter_cdfs.png"),
        Experiment(fig10, draw.corner, "fig10_four_parameter_posterior.png"),
        Experiment(fig11, draw.run_time, "fig11_run_time.png"),
        Experiment(fig12, draw.speed_up, "fig12_speed_up.png"),
        Experiment(table1, pages.moments, "table1.md"),
        Experiment(table2, pages.moments, "table2.md"),
        Experiment(ks, pages.ks, "ks.md"),
        Experiment(tc_basis, pages.tc_basis, "tc_basis.md"),
        Experiment(startup, pages.startup, "startup.md"),
        Experiment(accuracy, pages.accuracy, "accuracy.md"),
        Experiment(pp, draw.pp, "pp.png", by_default=False),
    )
}


def _settings(study: Study, name: str) -> Data:
    """What an experiment's labels need to know of the study, and which of that is not as in the paper."""
    settings = {"tolerance": study.tolerance} | ({"snr": study.snr or SNRS[name]} if name in SNRS else {})
    changed = ["tolerance"] if study.tolerance != TOLERANCE else []
    if study.snr and (study.snr != SNRS[name] if name in SNRS else name == "ks"):
        changed.append("snr")
        settings["snr"] = study.snr
    return settings | {"changed": changed}


def _render(name: str, data: Data, figure_format: str) -> dict[str, bytes]:
    """An experiment's figure or table. Data that do not record their settings were made with the paper's."""
    experiment, labelled = EXPERIMENTS[name], _settings(Study(), name) | data
    if experiment.file.endswith(".md"):
        page = pages.with_settings(experiment.render(labelled), labelled)
        contents = [markup.markdown(page).encode(), markup.latex(page, name).encode()]
    else:
        contents = [style.figure_file(experiment.render, labelled, figure_format)]
    return dict(zip(experiment.files(figure_format), contents, strict=True))


def _recorded_format(results: Data, name: str) -> str:
    return results["runs"].get(name, {}).get("figure_format", "png")


def _files_in_any_format(name: str) -> list[str]:
    return [file for each in style.FORMATS for file in EXPERIMENTS[name].files(each)] if name in EXPERIMENTS else []


def _save(results: Data, folder: Path, files: dict[str, bytes]) -> None:
    """Judge the claims anew, and write these files with results.json and the gallery."""
    results["claims"] = claims.judge(results["experiments"])
    entries = [
        pages.Entry(name, e.files(_recorded_format(results, name)), inspect.getdoc(e.compute) or "", e.by_default)
        for name, e in EXPERIMENTS.items()
    ]
    gallery = markup.markdown(pages.gallery(results, entries)).encode()
    store.save(folder, results, files | {store.GALLERY: gallery})


def run(study: Study, name: str, folder: Path) -> Data:
    """Run one experiment, write its files, and merge it into the folder's results and gallery."""
    began = time.perf_counter()
    data = plain(EXPERIMENTS[name].compute(study) | _settings(study, name))
    files = _render(name, data, study.figure_format)
    for other in style.FORMATS:  # An earlier run's figure in another format must not contradict the results.
        file = EXPERIMENTS[name].files(other)[0]
        if file not in files and (folder / file).exists() and not changed(folder, [file]):
            files |= _render(name, data, other)
    record = store.run_record(time.perf_counter() - began) | {"figure_format": study.figure_format}
    with store.updating(folder, study.seed) as results:
        results["experiments"][name] = data
        results["versions"] = store.versions()
        results["runs"][name] = record
        _save(results, folder, files)
    return results


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description="Reproduce the figures and tables of Phys. Rev. D 87, 124005.")
    parser.add_argument("--out", type=Path, default=Path("figures"), metavar="DIR", help="default: ./figures")
    parser.add_argument("--seed", type=int, metavar="N", help="of the noise and the chains; default: 0")
    known = f"any of {', '.join(EXPERIMENTS)}; default: all but pp"
    parser.add_argument("--only", nargs="+", action="extend", choices=EXPERIMENTS, metavar="NAME", help=known)
    parser.add_argument("--snr", type=float, metavar="X", help="in place of the paper's, wherever it has a single one")
    parser.add_argument("--tolerance", type=float, metavar="X", help=f"of the basis; default: {TOLERANCE:g}")
    parser.add_argument("--format", choices=style.FORMATS, help="of the figures; default: png")
    parser.add_argument("--redraw", action="store_true", help="draw what results.json in DIR holds; compute nothing")
    return parser


def _plan_run(options: argparse.Namespace) -> tuple[list[str], Callable[[str], Data]]:
    """The experiments to run, and the function that runs one. Raise ValueError for what cannot be done."""
    if options.seed is not None and options.seed < 0:
        raise ValueError(f"--seed must be 0 or more, not {options.seed}")
    for flag, value, least, most in (("--snr", options.snr, 1, 1000), ("--tolerance", options.tolerance, 1e-16, 0.01)):
        if value is not None and not least <= value <= most:
            raise ValueError(f"{flag} must lie between {least:g} and {most:g}, not {value:g}")
    tolerance, figure_format = options.tolerance or TOLERANCE, options.format or "png"
    names = [name for name, e in EXPERIMENTS.items() if (name in options.only if options.only else e.by_default)]
    study = Study(options.seed or 0, problem.Sizes(), options.snr, tolerance, figure_format, tuple(names))
    files = [file for name in names for file in EXPERIMENTS[name].files(figure_format)]
    store.prepare(options.out, study.seed, files, _files_in_any_format)
    return names, lambda name: run(study, name, options.out)


def _plan_redraw(options: argparse.Namespace) -> tuple[list[str], Callable[[str], Data]]:
    """The same for --redraw."""
    for flag in ("seed", "snr", "tolerance"):
        if getattr(options, flag) is not None:
            raise ValueError(f"--redraw computes nothing, so it cannot change --{flag}; leave one of them out")
    results = store.read(options.out)
    if results is None:
        raise ValueError(f"there is no {options.out / store.RESULTS} to redraw; name its folder with --out")
    names = [name for name in EXPERIMENTS if name in (options.only or results["experiments"])]
    if missing := [name for name in names if name not in results["experiments"]]:
        raise ValueError(f"{options.out / store.RESULTS} lacks {', '.join(missing)}; run it without --redraw")
    formats = {name: options.format or _recorded_format(results, name) for name in names}
    seed = results["seed"]
    files = [file for name in names for file in EXPERIMENTS[name].files(formats[name])]
    store.prepare(options.out, seed, files, _files_in_any_format)

    def redraw(name: str) -> Data:
        with store.updating(options.out, seed) as current:
            try:
                files = _render(name, current["experiments"][name], formats[name])
            except (LookupError, TypeError) as error:
                cure = "run it without --redraw"
                raise ValueError(f"its entry in {store.RESULTS} is damaged ({error!r}); {cure}") from error
            current["runs"][name]["figure_format"] = formats[name]
            _save(current, options.out, files)
        return current

    return names, redraw


@forgiving_console()
def main(argv: Sequence[str] | None = None) -> None:
    parser = _parser()
    options = parser.parse_args(argv)
    try:
        names, make = _plan_redraw(options) if options.redraw else _plan_run(options)
    except (ValueError, OSError) as error:
        parser.error(str(error))
    if style.lacks_latex():
        print("Your matplotlibrc sets text.usetex, but LaTeX is not installed; drawing without it.", file=sys.stderr)

    began, judged = time.perf_counter(), []
    try:
        with rb._Progress("The experiments") as progress:
            for number, name in enumerate(names, 1):
                progress.say(f"{name}, {number} of {len(names)}", now=True)
                judged = make(name)["claims"]
    except KeyboardInterrupt:
        print(f"Interrupted. What had finished is in {options.out}.", file=sys.stderr)
        sys.exit(130)
    except OSError as error:
        sys.exit(f"Could not write to {options.out}: {error}")
    except ValueError as error:
        sys.exit(f"{name} could not be made: {error}")
    print(claims.as_text([claim for claim in judged if claim["experiment"] in names]))
    if options.snr or options.tolerance:
        print("The paper's claims are judged only at its own SNR and tolerance.")
    print(f"Wrote {options.out / store.GALLERY} and what it links to in {time.perf_counter() - began:.0f} s.")


if __name__ == "__main__":
    main()
