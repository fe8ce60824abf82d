"""The paper's claims and our own checks, each judged on the experiments' data by a stated test.

The data may come from an earlier release's results.json. A claim that needs a key added since then is left out until
its experiment is run again. An experiment that was run at another SNR or tolerance than the paper's is not judged.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

Data = dict[str, Any]

FALSE_ALARM = 0.01  # The chance that a right result fails a statistical test, over all of its marginals together.
_MEAN, _WIDTH = 0.1, 0.1  # How far two posteriors that agree may differ: in units of sigma, and as a share of it.
_MOMENTS = "means within 0.1 sigma, widths within 10 %"
# The ROQ against all bins, like with like. Compiled code against NumPy would measure compilation, and not the method.
_LIKE_WITH_LIKE = {"numpy_roq": ("numpy", "numpy_roq", "both in NumPy"), "tuned": ("tuned", "roq", "both compiled")}


class Claim(NamedTuple):
    claim: str
    stated: str
    ours: str
    agrees: bool
    test: str
    source: str = "paper"


def _near(claim: str, stated: float, ours: float, factor: float) -> Claim:
    agrees = stated / factor <= ours <= stated * factor
    return Claim(
        claim, f"{stated:g}", f"{ours:.3g}" if ours > 1 else f"{ours:.2g}", agrees, f"within a factor {factor}"
    )


def _at_most(claim: str, limit: float, ours: float, source: str = "paper") -> Claim:
    return Claim(claim, f"<= {limit:g}", f"{ours:.2g}", ours <= limit, "as stated", source)


def _fig02(data: Data) -> Iterator[Claim]:
    yield Claim("basis vectors at 1e-12", "54", str(data["size"]), data["size"] == 54, "equal")


def _fig04(data: Data) -> Iterator[Claim]:
    share = np.mean(np.array(data["nodes"]) < data["f"][-1] / 10)
    ours, test = f"{share:.0%} under {data['f'][-1] / 10:g} Hz", "most lie in the lowest tenth of the band"
    yield Claim("the nodes cluster", "towards 1 Hz", ours, share > 0.5, test)


def _fig05(data: Data) -> Iterator[Claim]:
    error, test = data["projection"][-1], "within a factor 10 of the tolerance, 1e-12"
    yield Claim("basis error off the training grid", "similarly small", f"{error:.2g}", error <= 1e-11, test)
    yield _at_most("interpolation error over its bound", 1, max(np.divide(data["interpolation"], data["bound"])))
    if phase := data.get("other_phase"):
        ours = f"{phase['median']:.2g} (most: {phase['most']:.2g})"
        test = "the median squared projection error at a phase of pi / 2 is within a factor 10 of the tolerance"
        yield Claim("a phase is a complex constant", "stays in the basis", ours, phase["median"] <= 1e-11, test)


def _fig07(data: Data) -> Iterator[Claim]:
    yield _near("integration error at 54 nodes, s = h", 3e-8, data["signal"][-1], 10)
    fall = data["noise_most"][0] / data["noise_most"][-1]
    yield Claim("error on pure noise", "converges", f"falls {fall:.0f}-fold", fall > 1000, "falls 1000-fold")


def _fig08(data: Data) -> Iterator[Claim]:
    """The paper does not say what data its figure has. The accuracy that it states is that of data without noise."""
    distance = np.abs(data["tc"])
    yield _at_most("tc = 0 rule at tc = 0, no noise", 1e-6, data["noise_free"]["fixed_time"][distance.argmin()])
    test = "overlap error under 0.01, which is 0.1 in log L at SNR 10"
    for key, words, stated, source in (
        ("noise_free", "no noise", "works well", "paper"),
        ("noisy", "in noise", "< 0.01", "project"),
    ):
        error = np.array(data[key]["fixed_time"])[distance <= 0.5].max()
        yield Claim(f"tc = 0 rule to 0.5 s, {words}", stated, f"off by {error:.2g}", error < 0.01, test, source)
    if "weight_change" in data:
        change = np.array(data["weight_change"])[distance <= 0.5].max()
        test = "in noise, they change by under 10 % in norm within 0.5 s"
        yield Claim("the weights depend on tc", "weakly", f"by {change:.0%}", change < 0.1, test)


def _tc_basis(data: Data) -> Iterator[Claim]:
    """The paper speaks of a small range of tc, and anticipates 0.5 s at most."""
    without, test = data["nodes_without_tc"], "at most half as many vectors again"
    for window, nodes in zip(data["windows"], data["nodes"], strict=True):
        if window <= 0.5:
            ours = f"{without} to {nodes}"
            yield Claim(f"basis with tc to {window:g} s", "grows a little", ours, nodes <= 1.5 * without, test)


def _agreement(claim: str, data: Data, method: str, other: str, source: str) -> Claim:
    mean = width = 0.0
    for row in data["rows"]:
        moments = {**row["methods"], "grid": row["grid"]}
        a, b = moments[method], moments[other]
        for name in row["grid"]["mean"]:
            mean = max(mean, abs(a["mean"][name] - b["mean"][name]) / b["std"][name])
            width = max(width, abs(a["std"][name] / b["std"][name] - 1))
    ours = f"{mean:.3f} sigma, {100 * width:.1f} %"
    return Claim(claim, "yes", ours, mean <= _MEAN and width <= _WIDTH, _MOMENTS, source)


def _table1(data: Data) -> Iterator[Claim]:
    yield _agreement("2 parameters: ROQ = full", data, "roq", "full", "paper")
    error = max(row["methods"]["roq"]["log_likelihood_error"] for row in data["rows"])
    yield _at_most("2 parameters: error in log L", 1e-6, error)
    at_snr_5 = data["rows"][0]["methods"]["roq"]
    if "digits" in at_snr_5:
        digits = at_snr_5["digits"]
        ours = f"{digits['median']:.1f} (least: {digits['least']:.1f})"
        test = "the median over the posterior rounds to 11 or more; log L includes the data's norm"
        yield Claim("2 parameters, SNR 5: digits of log L", "11", ours, digits["median"] >= 10.5, test)
    for method, label in (("full", "full"), ("roq", "ROQ")):
        yield _agreement(f"2 parameters: {label} = grid", data, method, "grid", "project")


def _table2(data: Data) -> Iterator[Claim]:
    yield _agreement("4 parameters: tc = 0 rule = full", data, "fixed_time", "full", "paper")
    for method in ("full", "interpolated"):
        yield _agreement(f"4 parameters: {method} = grid", data, method, "grid", "project")


def _p_values(case: Data, method: str) -> list[float]:
    return [test["p"] for test in case["tests"][method].values()]


def _short_chains(readings: Data) -> Iterator[Claim]:
    for key, words in (("thinned", "thinned points"), ("consecutive", "steps in a row")):
        lower, median, upper = readings[key]["p"]
        claim = f"KS p: 4 parameters, {readings[key]['samples']:,} {words}"
        test = "the median lies in that range; ours are the quartiles, from independent seeds"
        yield Claim(claim, "0.25 to 0.75", f"{lower:.2g} to {upper:.2g}", 0.25 <= median <= 0.75, test)
    thinned = readings["thinned"]
    yield _near(f"KS statistic: {thinned['samples']:,} thinned points", 0.01, thinned["statistic"][1], 3)


def _ks(data: Data) -> Iterator[Claim]:
    least = min(_p_values(data["two"]["same_seed"], "roq"))
    yield Claim("KS p: 2 parameters, one seed", "1.0", f"{least:.2f}", least >= 0.95, "every p rounds to 1.0")
    if "short_chains" in data["four"]:
        yield from _short_chains(data["four"]["short_chains"])
    p = _p_values(data["two"]["independent"], "roq") + _p_values(data["four"]["independent"], "interpolated")
    ours, test = f"{min(p):.2g} to {max(p):.2g}", f"no difference found: every p is above {FALSE_ALARM} / {len(p)}"
    yield Claim(
        "KS p: long chains, independent seeds", "not small", ours, min(p) >= FALSE_ALARM / len(p), test, "project"
    )


def _fig11(data: Data) -> Iterator[Claim]:
    test = "the mean rounds to 2 or more, on the longest chain; the range of the seeds is in brackets"
    for slow, fast, words in _LIKE_WITH_LIKE.values():
        if fast in data["seconds"]:
            orders = np.log10(np.divide(data["seconds"][slow][-1], data["seconds"][fast][-1]))
            ours = f"{orders.mean():.2f} ({orders.min():.2f} to {orders.max():.2f})"
            yield Claim(f"orders of magnitude, {words}", "2", ours, orders.mean() >= 1.5, test)
    powers = [_power_of_steps(data["steps"], np.mean(seconds, axis=1)) for seconds in data["seconds"].values()]
    ours, test = f"{min(powers):.2f} to {max(powers):.2f}", "0.85 to 1.15 for every likelihood, over its longest chains"
    yield Claim("run time, as a power of the steps", "1", ours, max(abs(power - 1) for power in powers) <= 0.15, test)


def _power_of_steps(steps: list[int], seconds: Any) -> float:
    """From the three longest chains that were timed."""
    return float(np.polyfit(np.log(steps[: len(seconds)][-3:]), np.log(seconds[-3:]), 1)[0])


def _fig12(data: Data) -> Iterator[Claim]:
    test = "the mean is at least 80 % of it, on the longest chain; the range of the seeds is in brackets"
    for key, segment, stated in (("paper", "speed-up", 25), ("just_enough", "short segment", 10)):
        for name, (*_, words) in _LIKE_WITH_LIKE.items():
            if name in data[key]:
                mean, least, most = (data[key][name][which][-1] for which in ("mean", "least", "most"))
                ours = f"{mean:.1f} ({least:.1f} to {most:.1f})"
                yield Claim(f"{segment}, {words}", f"about {stated}", ours, mean >= 0.8 * stated, test)


def _startup(data: Data) -> Iterator[Claim]:
    worth, default = (data["weights"][kind]["evaluations"]["tuned"] for kind in ("fixed_time", "interpolated"))
    test = "no more, for the tc = 0 rule against the tuned kernel"
    ours = f"{worth:.0f} (interpolated: {default:.0f})"
    yield Claim("start-up, in full evaluations", "about 85", ours, worth <= 85, test)


def _accuracy(data: Data) -> Iterator[Claim]:
    yield _at_most("default rule: error in log L", 1e-3, data["rules"]["default"]["error"], "project")


def _pp(data: Data) -> Iterator[Claim]:
    yield _at_most("PP plot: distance over the band's", 1, max(data["distance"].values()) / data["band"], "project")


_JUDGES: list[Callable[[Data], Iterator[Claim]]]
_JUDGES = [
    _fig02,
    _fig04,
    _fig05,
    _fig07,
    _fig08,
    _tc_basis,
    _table1,
    _table2,
    _ks,
    _fig11,
    _fig12,
    _startup,
    _accuracy,
    _pp,
]


def judge(experiments: Data) -> list[Data]:
    """Every claim that the experiments at hand bear on."""
    return [
        {"experiment": name, **claim._asdict(), "agrees": bool(claim.agrees)}
        for name, claims in ((function.__name__.lstrip("_"), function) for function in _JUDGES)
        if name in experiments and not experiments[name].get("changed")
        for claim in claims(experiments[name])
    ]


def sections(claims: list[Data]) -> Iterator[list[list[str]]]:
    """The paper's claims and then our own checks, as rows under a heading row. The last column is the test."""
    for source, heading in (
        ("paper", ["The paper's claim", "paper", "ours", "agree", "test"]),
        ("project", ["Not claimed by the paper", "expected", "ours", "holds", "test"]),
    ):
        chosen = [claim for claim in claims if claim["source"] == source]
        if chosen:
            yield [
                heading,
                *([c["claim"], c["stated"], c["ours"], "yes" if c["agrees"] else "NO", c["test"]] for c in chosen),
            ]


def as_text(claims: list[Data]) -> str:
    """For a terminal, in ASCII."""
    lines = []
    for rows in sections(claims):
        widths = [max(len(row[i]) for row in rows) for i in range(4)]
        rows.insert(1, ["-" * width for width in widths])
        lines += ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows] + [""]
    return "\n".join(lines)
