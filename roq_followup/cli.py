"""The command: `python -m roq_followup`, or `roq-followup`."""

import argparse
import math
import shlex
import sys
from collections.abc import Sequence
from dataclasses import fields
from importlib.util import find_spec
from pathlib import Path

from .errors import InputError

EXTRA = ("h5py", "lal", "corner", "jinja2", "filelock", "platformdirs")
FAILED_TRIGGERS, REFUSED, INTERRUPTED = 1, 2, 130  # Exit codes.


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit code."""
    words = list(sys.argv[1:] if argv is None else argv)
    try:
        if missing := [name for name in EXTRA if find_spec(name) is None]:
            raise InputError(f"the follow-up needs {', '.join(missing)}; run pip install 'roq-burst[followup]'")
        return _run(_parser().parse_intermixed_args(words), shlex.join(["roq-followup", *words]))
    except InputError as error:
        print(f"roq-followup: error: {error}", file=sys.stderr)
        return REFUSED
    except KeyboardInterrupt:
        print("roq-followup: interrupted", file=sys.stderr)
        return INTERRUPTED


def _parser() -> argparse.ArgumentParser:
    from .noise_curves import add_noise_arguments
    from .settings import Settings
    from .strain import add_strain_arguments

    default = Settings()
    parser = argparse.ArgumentParser(
        prog="roq-followup",
        description="Fit one coherent sine-Gaussian to detector strain about a trigger, and write a report.",
        epilog="Try it without data: roq-followup --demo --out demo",
        allow_abbrev=False,
    )
    parser.add_argument("files", nargs="*", metavar="FILE", help="strain as HDF5, GWF or text, from 1 to 5 detectors")
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="the folder to write to")
    parser.add_argument("--demo", action="store_true", help="simulate H1, L1 and V1 with a burst, in place of files")
    when = parser.add_mutually_exclusive_group()
    when.add_argument("--gps", type=float, metavar="T", help="the trigger's GPS time")
    when.add_argument("--triggers", type=Path, metavar="FILE", help="a GPS time on each line, to run as a batch")

    group = parser.add_argument_group("analysis")
    ranges = {
        "f0": "the central frequency, in Hz (default: {:g} {:g})".format(*default.f0),
        "q": "the quality factor (default: {:g} {:g})".format(*default.q),
        "hrss": "the root-sum-square strain (default: {:g} {:g})".format(*default.hrss),
        "band": "frequencies used, in Hz (default: 20 1024, and it follows --f0)",
    }
    for name, text in ranges.items():
        group.add_argument(f"--{name}", type=float, nargs=2, metavar=("LOW", "HIGH"), help=f"the range of {text}")
    for name, metavar, text in (
        ("window", "SECONDS", "how far the geocentric time may lie from the trigger"),
        ("background", "N", "rank the trigger among this many off-source times and time slides"),
        ("effective_samples", "N", "sample until every parameter has this many"),
        ("seed", "N", "of the sampler, and of the demo's noise"),
    ):
        value = getattr(default, name)
        flag = "--" + name.replace("_", "-")
        group.add_argument(flag, type=type(value), metavar=metavar, help=f"{text} (default: {value})")
    group.add_argument(
        "--cache",
        type=Path,
        metavar="DIR",
        help="where rules are kept (default: $ROQ_BURST_CACHE, or the user's cache)",
    )
    add_strain_arguments(parser)
    add_noise_arguments(parser)
    where = parser.add_argument_group("batches").add_mutually_exclusive_group()
    where.add_argument("--workers", type=int, metavar="N", help="processes on this machine (default: 1)")
    where.add_argument("--scheduler", metavar="ADDRESS", help="a Dask scheduler, whose workers can read the files")
    return parser


def _check(args: argparse.Namespace) -> None:
    if args.demo and (args.files or args.detectors or args.starts or args.rates or args.channels):
        raise InputError("--demo simulates its own strain; give either it, or files and their flags")
    if not args.demo and not args.files:
        raise InputError("no strain is given; name a file for each detector, or try --demo")
    if not args.demo and args.gps is None and args.triggers is None:
        raise InputError("no trigger is given; add --gps T or --triggers FILE")
    if args.gps is not None and not math.isfinite(args.gps):
        raise InputError(f"--gps {args.gps} is not a time; give GPS seconds, such as 1126259462.42")
    if args.triggers is None and (args.workers is not None or args.scheduler):
        raise InputError("--workers and --scheduler share out a batch; add --triggers FILE, or drop them")
    if args.workers is not None and args.workers < 1:
        raise InputError("--workers needs a positive number")


def _say(text: str) -> None:
    # Neither a file's name nor the terminal's encoding may end a run.
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)


def _run(args: argparse.Namespace, command: str) -> int:
    from .noise_curves import read_noise_curves
    from .output import check_writable, write_files
    from .settings import Settings, choose_layout
    from .strain import open_strain
    from .triggers import read_triggers

    _check(args)
    given = {item.name: value for item in fields(Settings) if (value := getattr(args, item.name)) is not None}
    settings = Settings(**{name: tuple(v) if isinstance(v, list) else v for name, v in given.items()})  # type: ignore[arg-type]
    check_writable(args.out)
    triggers = read_triggers(args.triggers) if args.triggers else None
    gps, injection = args.gps, None
    sources: list
    if args.demo:
        from . import simulation

        gps, injection = simulation.DEMO_GPS if gps is None else gps, simulation.DEMO_SIGNAL
        sources = simulation.simulate(simulation.DEMO_DETECTORS, simulation.DEMO_GPS, injection, settings.seed)
    else:
        sources = open_strain(
            args.files, detectors=args.detectors, starts=args.starts, rates=args.rates, channels=args.channels
        )
    for source in sources:
        _say(source.describe())
    curves = read_noise_curves(args.psds, args.asds, [source.detector for source in sources])
    choose_layout(settings, [source.rate for source in sources])  # So a batch refuses once, not for each trigger.

    # Numba, LAL and Matplotlib take seconds to load, which a refusal above need not wait for.
    from .analysis import Job, analyse
    from .batch import run_batch
    from .report import describe, render
    from .rule_cache import default_folder

    job = Job(sources, settings, (args.cache or default_folder()).absolute(), curves, command, injection)
    if triggers:
        failures = run_batch(job, *triggers, args.out, args.workers or 1, args.scheduler, _say)
        _say(f"Wrote {args.out / 'summary.csv'}" + (f"; {failures} failed" if failures else ""))
        return FAILED_TRIGGERS if failures else 0
    analysis = analyse(job, gps, _say)
    write_files(args.out, render(analysis))
    _say(f"\n{describe(analysis.result)}\n\nWrote {args.out / 'report.html'}")
    return 0
