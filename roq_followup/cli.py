"""The two commands, `roq-followup` and `roq-binary`. No other module spells a flag."""

import argparse
import atexit
import gc
import math
import re
import shlex
import signal
import sys
import threading
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from roq_output.console import forgiving_console
from roq_output.folder import new_subfolder

from . import api, demo, models
from .data.files import PerDetector, aimed
from .data.triggers import read_triggers
from .errors import InputError, spelled
from .fitting.settings import Settings, options_of
from .options import ONE_OR_TWO, as_number
from .privacy import Private
from .report import folder, stored
from .result import Result

FAILURES, REFUSED, INTERRUPTED, TERMINATED = 1, 2, 130, 143  # Exit codes.


class Command(NamedTuple):
    """`subject` names its models in `models.ANALYSES`, and its function in `demo`."""

    program: str
    subject: str
    description: str


BURST = Command(
    "roq-followup",
    "burst",
    "Reconstruct a burst in detector strain about a trigger, judge it, map it, and write a report.",
)
BINARY = Command(
    "roq-binary", "binary", "Find a binary in detector strain about a time, measure it, and write a report."
)
GARBAGE_THRESHOLD = 100_000  # New objects between two collections.


class _Terminated(KeyboardInterrupt):
    """SIGTERM, which unwinds the run as Ctrl-C does."""


def main(argv: Sequence[str] | None = None) -> int:
    """Run the follow-up of a burst, and return its exit code."""
    return run(BURST, argv)


@forgiving_console()
def run(command: Command, argv: Sequence[str] | None) -> int:
    words = list(sys.argv[1:] if argv is None else argv)
    if argv is None:  # The process is ours. Python would spend a second in it looking for garbage among the imports.
        gc.set_threshold(GARBAGE_THRESHOLD)
        atexit.register(gc.freeze)
    try:
        api.check_installed()
        with spelled(as_flag), _unwinding_on_sigterm():
            return _run(command, _parser(command).parse_intermixed_args(_with_pairs_joined(command, words)), words)
    except InputError as error:
        print(f"{command.program}: error: {error}", file=sys.stderr)
        return REFUSED
    except KeyboardInterrupt as interrupt:
        print(f"{command.program}: interrupted", file=sys.stderr)
        return TERMINATED if isinstance(interrupt, _Terminated) else INTERRUPTED


@contextmanager
def _unwinding_on_sigterm() -> Iterator[None]:
    """A program that calls `main` keeps its own handler, if it has one."""

    def unwind(*_: object) -> None:
        raise _Terminated

    if threading.current_thread() is not threading.main_thread() or signal.getsignal(signal.SIGTERM) != signal.SIG_DFL:
        yield
        return
    signal.signal(signal.SIGTERM, unwind)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)


def as_flag(name: str, value: object = None, detector: str | None = None) -> str:
    """How the command spells an option in a message."""
    flag = "--" + name.replace("_", "-")
    if value is None or value is True:
        return flag
    return f"{flag} {detector}:{value}" if detector else f"{flag} {value}"


def per_detector(texts: Sequence[str], sited: Collection[str] = ()) -> list[PerDetector]:
    triangles = [name[:-1] for name in sited if name.endswith("3")]  # Their own names are refused, with their corners'.
    return [aimed(text, [*sited, *triangles]) for text in texts]


def _with_pairs_joined(command: Command, words: Sequence[str]) -> list[str]:
    """argparse would take the files that follow a flag of one number or two for more numbers."""
    options = options_of(models.ANALYSES[command.subject])
    flags = [as_flag(each.name) for each in options if each.flag.get("type") is ONE_OR_TWO]
    joined: list[str] = []
    for word in words:
        if len(joined) > 1 and joined[-2] in flags and not math.isnan(as_number(word)):
            joined[-1] += f" {word}"
        else:
            joined.append(word)
    return joined


def _parser(command: Command) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog=command.program,
        description=command.description,
        epilog=f"Try it without data: {command.program} --demo --out demo",
        allow_abbrev=False,
    )
    parser.add_argument("files", nargs="*", metavar="FILE", help="strain as HDF5, GWF, text or NumPy arrays")
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="the folder to write to")
    parser.add_argument("--demo", action="store_true", help=f"simulate H1, L1 and V1 with a {command.subject}")
    when = parser.add_mutually_exclusive_group()
    when.add_argument("--gps", type=float, metavar="T", help="the trigger's GPS time")
    when.add_argument("--triggers", type=Path, metavar="FILE", help="a list or table of GPS times, to run as a batch")
    parser.add_argument("--time-column", metavar="NAME", help="the column of --triggers with the times, or its number")
    _add_analysis_flags(parser, command)
    _add_strain_flags(parser)
    _add_noise_flags(parser)
    where = parser.add_argument_group("batches").add_mutually_exclusive_group()
    where.add_argument("--workers", type=int, metavar="N", help="processes on this machine (default: 1)")
    where.add_argument(
        "--scheduler",
        metavar="ADDRESS",
        help="a Dask scheduler, whose workers can read the files, or make one binary's waveforms",
    )
    return parser


def _add_analysis_flags(parser: argparse.ArgumentParser, command: Command) -> None:
    group = parser.add_argument_group("analysis")
    for each in options_of(models.ANALYSES[command.subject]):
        group.add_argument(as_flag(each.name), help=each.help, **each.flag)
    group.add_argument(
        "--lowest", action="append", default=[], metavar="DET:HZ", help="this detector's own lowest frequency"
    )
    group.add_argument(
        "--cache",
        type=Path,
        metavar="DIR",
        help="where rules are kept (default: $ROQ_BURST_CACHE, or the user's cache)",
    )


def _add_strain_flags(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group(
        "strain files",
        "For what a file does not say. Repeat a flag in the order of the files, or aim it: --rate V1:4096.",
    )
    for name, metavar, text in (
        ("detector", "NAME", "the detector, by LAL's prefix: H1, L1, V1, K1, E1 and so on"),
        ("start", "[DET:]GPS", "the GPS time of the first sample"),
        ("rate", "[DET:]HZ", "the sampling rate"),
        ("channel", "NAME", "the channel, dataset or column to read, from a file that has several"),
    ):
        group.add_argument(as_flag(name), dest=f"{name}s", action="append", default=[], metavar=metavar, help=text)
    group.add_argument(
        "--allow-flagged", action="store_true", help="analyse a trigger in data that fails a quality flag, and warn"
    )


def _add_noise_flags(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group(
        "noise curves", "In place of an estimate from the strain. Repeat a flag for other detectors."
    )
    for name, text in (("psd", "frequency and PSD, in 1/Hz"), ("asd", "frequency and ASD, in 1/sqrt(Hz)")):
        group.add_argument(
            as_flag(name), dest=f"{name}s", action="append", default=[], metavar="[DET:]FILE", help=f"columns of {text}"
        )


def _check(command: Command, args: argparse.Namespace) -> None:
    if args.demo and (args.files or args.detectors or args.starts or args.rates or args.channels):
        raise InputError("--demo simulates its own strain; give either it, or files and their flags")
    if not args.demo and not args.files:
        raise InputError("no strain is given; name a file for each detector, or try --demo")
    if not args.demo and args.gps is None and args.triggers is None:
        raise InputError("no trigger is given; add --gps T or --triggers FILE")
    if args.gps is not None:
        api.checked_time(args.gps)
    if args.triggers is None and (args.workers is not None or (args.scheduler and command != BINARY)):
        raise InputError("--workers and --scheduler share out a batch; add --triggers FILE, or drop them")
    if args.triggers is None and args.time_column is not None:
        raise InputError("--time-column names a column of a list; add --triggers FILE, or drop it")
    if args.workers is not None and args.workers < 1:
        raise InputError("--workers needs a positive number")


def _private(args: argparse.Namespace, sited: Collection[str]) -> Private:
    texts = [*args.psds, *args.asds, *(vars(args).get("calibration") or [])]
    site_files = [re.split("[:=]", text, maxsplit=1)[-1] for text in vars(args).get("site") or []]
    files = api.paths_in([args.files, args.triggers, [each.value for each in per_detector(texts, sited)], site_files])
    return Private.of(files, [args.out, args.cache], args.scheduler)


def _save(result: Result, out: Path) -> tuple[Path, list[str]]:
    """The folder that was written, and the failures. If `out` was taken during the work, it is a new one within it."""
    from .report.files import save

    try:
        return out, save(result, out)
    except InputError as error:
        try:
            spare = new_subfolder(out, "result")
        except OSError:
            raise error from None
        return spare, [str(error), *save(result, spare)]


def _run(command: Command, args: argparse.Namespace, words: Sequence[str]) -> int:
    """Each slow import waits until the checks above it have passed, so that a refusal is quick."""
    _check(command, args)
    kinds = models.ANALYSES[command.subject]
    settings = Settings.from_options(kinds, vars(args))
    folder.check_writable(args.out)
    triggers = read_triggers(args.triggers, args.time_column, print) if args.triggers else None
    gps = demo.GPS if args.demo and args.gps is None else args.gps
    if not triggers:
        folder.check_result(args.out, settings, gps)
    sited = settings.sited
    injection = None
    sources: list
    if args.demo:
        sources, injection = getattr(demo, command.subject)(settings.seed)
    else:
        from .data.strain import open_strain

        sources = open_strain(
            args.files,
            detectors=args.detectors,
            starts=per_detector(args.starts, sited),
            rates=per_detector(args.rates, sited),
            channels=args.channels,
            allow_flagged=args.allow_flagged or settings.takes_flagged,
            sited=sited,
        )
    for source in sources:
        print(source.describe())
    settings = Settings.from_options(kinds, vars(args), [source.rate for source in sources])
    psds, asds = per_detector(args.psds, sited), per_detector(args.asds, sited)
    private = _private(args, sited)
    as_typed = shlex.join([command.program, *map(private.hide, words)])
    job = api.make_job(sources, settings, psds, asds, args.cache, as_typed, injection, per_detector(args.lowest, sited))

    from .analysis import analyse
    from .batch import run_batch
    from .batch.workers import dask_pool
    from .report.summary import summarise

    if triggers:
        failures = run_batch(job, triggers, args.out, args.workers or 1, args.scheduler, print, args.triggers, private)
        print(f"Wrote {args.out / stored.SUMMARY}" + (f"; {failures} failed" if failures else ""))
        return FAILURES if failures else 0
    with dask_pool(args.scheduler, print) if args.scheduler else nullcontext() as pool:
        result = analyse(replace(job, pool=pool), gps, print, private=private)
    out, lost = _save(result, args.out)
    print(f"\n{summarise(result)}\n")
    for failure in lost:
        print(f"{command.program}: error: {failure}", file=sys.stderr)
    names = [*stored.file_names(result.settings, result.fits), *(f"{name}/" for name in result.others)]
    written = [name for name in names if (out / name).exists()]
    print(f"Wrote {out / written[0]}, and beside it {', '.join(written[1:])}")
    return FAILURES if lost else 0
