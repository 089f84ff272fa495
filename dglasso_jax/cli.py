"""The `dglasso` command: arguments in, calls, messages out."""

import argparse
import contextlib
import io
import json
import math
import os
import sys
import threading
import time
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NoReturn

import jax
import numpy as np
from tqdm import tqdm

import dglasso_jax as dg

EXAMPLES = """examples:
  dglasso demo
  dglasso fit lake.csv --out results
  dglasso fit lake.csv --out results --drop Temp,pH --missing=-999 --bootstrap 200
  dglasso causeme linear-VAR_N-3_T-150.zip --out result.json.bz2 --method-sha HASH
"""


class Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"dglasso: error: {message} (see {self.prog} --help)\n")


def non_negative(text: str) -> float:
    try:
        if 0 <= float(text) < math.inf:
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"must be a non-negative number, not {text!r}")


def positive(text: str) -> float:
    if non_negative(text) == 0:
        raise argparse.ArgumentTypeError("must be positive; use a small number in place of 0")
    return float(text)


def build_parser() -> Parser:
    style: dict[str, Any] = {
        "epilog": EXAMPLES,
        "formatter_class": argparse.RawDescriptionHelpFormatter,
    }
    parser = Parser(
        prog="dglasso", description="Learn two sparse graphs from a time series.", **style
    )
    parser.add_argument("--version", action="version", version=dg.__version__)
    commands = parser.add_subparsers(required=True, metavar="{demo,fit,causeme}")

    def command(run: Any) -> Any:
        sub = commands.add_parser(run.__name__, help=run.__doc__, description=run.__doc__, **style)
        sub.set_defaults(run=run)
        for graph in "AP":
            flags = f"--lambda-{graph.lower()}", f"--lambda-{graph}"
            sub.add_argument(
                *flags,
                dest=f"lambda_{graph}",
                type=non_negative,
                metavar="X",
                help=f"penalty on {graph} (default: tuned)",
            )
        return sub.add_argument

    add = command(demo)
    add("--seed", type=int, default=0, help="seed of the simulation")

    add = command(fit)
    add("file", type=Path, help="CSV, TSV, space-separated text, xlsx or npy")
    add("--out", type=Path, required=True, metavar="DIR", help="folder for the results")
    names = {"action": "extend", "nargs": "+", "metavar": "NAME"}
    add("--columns", **names, help="fit only these columns")
    add("--drop", **names, help="leave these columns out")
    add("--time", **names, help="the time column, or several such as Year Month")
    add("--ignore-time", action="store_true", help="take the rows as evenly spaced, in file order")
    add("--missing", metavar="MARK", help="a further marker of a missing value, such as -999")
    add(
        "--noise",
        type=positive,
        nargs="+",
        metavar="VARIANCE",
        help="of the observation noise, in the data's units: one, or one per column (default: "
        "estimated)",
    )
    add(
        "--bootstrap",
        type=int,
        default=0,
        metavar="N",
        help="resamples for frequencies and intervals",
    )
    add("--seed", type=int, default=0, help="seed of the bootstrap")
    add("--json", action="store_true", help="print a machine-readable summary")
    add("--header", type=int, metavar="ROW", help="the header's row, from 1; 0 if there is none")
    add("--sep", help="the separator; 'tab' for a tab")
    add("--decimal", choices=".,", metavar="MARK", help="the decimal mark: a point or a comma")
    add("--dayfirst", action=argparse.BooleanOptionalAction, help="01/02/2024 is in February")
    add("--encoding", help="such as cp1252")
    add("--sheet", help="the sheet of a workbook")

    add = command(causeme)
    add("archive", type=Path, metavar="ZIP", help="an experiment as CauseMe serves it")
    add("--out", type=Path, required=True, metavar="FILE", help="the result, a .json.bz2 file")
    add("--method-sha", required=True, metavar="HASH", help="your method's registered hash")
    add(
        "--noise",
        type=positive,
        metavar="VARIANCE",
        help="of the observation noise, on the standardised data (default: estimated)",
    )
    return parser


def demo(args: argparse.Namespace) -> None:
    """Simulate the paper's dataset A, fit it, and score both graphs against the truth."""
    with jax.enable_x64(True), working("Simulating and fitting 9 variables over 1000 steps"):
        model_key, series_key = jax.random.split(jax.random.key(args.seed))
        truth = jax.jit(dg.datasets.controlled)(model_key)
        _, y = dg.simulate(series_key, truth, 1000)
        known = {"R": truth.R, "mu0": truth.mu0, "Sigma0": truth.Sigma0}
        chosen = dg.select(y, **known, lambda_A=args.lambda_A, lambda_P=args.lambda_P)
        lines = [chosen.fit.message]
        for graph, title, arrow in (
            ("A", "who drives whom", "->"),
            ("P", "who is tied to whom", "--"),
        ):
            true, found = (np.asarray(getattr(model, graph)) for model in (truth, chosen.fit))
            scores = getattr(chosen, f"scores_{graph}")
            lines += ["", f"{graph}: {title}", "  edge      estimate   truth"]
            for source, target in np.argwhere(found.T if graph == "A" else np.triu(found, 1)):
                values = f"{found[target, source]:8.3f} {true[target, source]:7.3f}"
                lines.append(f"  x{source} {arrow} x{target}  {values}")
            lines.append(
                f"  F1 {dg.metrics.f1(true, found):.2f}, AUC {dg.metrics.auc(true, scores):.2f}, "
                f"relative error {dg.metrics.relative_error(true, found):.3f}"
            )
    print("\n".join(lines))


def fit(args: argparse.Namespace) -> None:
    """Find the two graphs of a table, and write the edges, GraphML, a figure and the result."""
    from dglasso_jax.analysis.export import export, summary

    check_folder(next(path for path in (args.out, *args.out.absolute().parents) if path.exists()))
    if args.time and args.ignore_time:
        raise ValueError("give --time or --ignore-time, not both")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", dg.DataWarning)
        table = dg.read_table(
            args.file,
            columns=args.columns,
            drop=args.drop,
            time=False if args.ignore_time else args.time,
            sep="\t" if args.sep in ("tab", "\\t") else args.sep,
            **{
                name: getattr(args, name)
                for name in ("missing", "header", "decimal", "dayfirst", "encoding", "sheet")
            },
        )
        noise = args.noise[0] if args.noise and len(args.noise) == 1 else args.noise
        tuning = {
            name: getattr(args, name) for name in ("lambda_A", "lambda_P", "bootstrap", "seed")
        }
        with working(f"Fitting {table.shape[1]} variables over {len(table)} steps"):
            graphs = dg.discover(table, R=noise, **tuning)
    notes = [str(note.message) for note in caught if note.category is dg.DataWarning]
    graphs.warnings[:] = dict.fromkeys(notes)  # with the reader's
    files = [str(path) for path in export(graphs, args.out)]
    if args.json:
        print(json.dumps(summary(graphs) | {"files": files}, indent=2))
    else:
        print(f"{graphs}\n\nWrote {', '.join(files)}")


def causeme(args: argparse.Namespace) -> None:
    """Score every series of a CauseMe archive, and write the file that CauseMe accepts."""
    from dglasso_jax.analysis.experiment import score_series
    from dglasso_jax.io.causeme import read_experiment, write_result

    check_folder(args.out.absolute().parent)
    if args.out.is_dir() or args.out.resolve() == args.archive.resolve():
        raise ValueError(f"{args.out}: --out must name a file other than the archive")
    experiment, began = read_experiment(args.archive), time.perf_counter()
    given = {"lambda_A": args.lambda_A, "lambda_P": args.lambda_P, "R": args.noise}
    scores, messages, failed = score_series(experiment.series, **given)
    seconds = time.perf_counter() - began
    if failed.all():
        raise ValueError(
            f"{args.archive}: every series failed; {experiment.files[0]}: {messages[0]}"
        )
    for file, message, lost in zip(experiment.files, messages, failed, strict=True):
        if not message.startswith("converged"):
            say(
                f"warning: {file} {'failed, and scores zero' if lost else 'did not converge'}: "
                f"{message}"
            )
    parameters = ",".join(
        f"{name}={'auto' if value is None else value}" for name, value in given.items()
    )
    write_result(
        args.out,
        experiment,
        scores,
        method_sha=args.method_sha,
        parameters=parameters,
        seconds=seconds,
    )
    counts = Counter(message.split(":")[0] for message in messages)
    statuses = ", ".join(f"{count} {status}" for status, count in counts.items())
    print(f"{len(scores)} series in {seconds:.1f} s: {statuses}. Wrote {args.out}")


def check_folder(folder: Path) -> None:
    """Fail before the work, not after it."""
    if not (folder.is_dir() and os.access(folder, os.W_OK)):
        raise ValueError(f"{folder}: --out needs this to be a folder that can be written to")


def say(message: object) -> None:
    print("dglasso:", *str(message).split(), file=sys.stderr)


@contextlib.contextmanager
def working(what: str) -> Iterator[None]:
    """Show a running clock on a terminal. A compiled fit cannot report how far it has come."""
    done = threading.Event()
    with tqdm(desc=what, bar_format="{desc} [{elapsed}]", leave=False, disable=None) as bar:

        def tick() -> None:
            if bar.disable and not done.wait(2):  # a log gets one line, once the input has passed
                say(f"{what}...")
            while not done.wait(0.5):
                bar.refresh()

        threading.Thread(target=tick, daemon=True).start()
        try:
            yield
        finally:
            done.set()


def keep_compilations() -> None:
    """Cache compiled programs on disk, so that a second run on the same shape starts quickly."""
    if jax.config.values["jax_compilation_cache_dir"] is None:
        with contextlib.suppress(OSError, RuntimeError):  # no home, or a read-only one
            folder = (
                Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "dglasso-jax"
            )
            folder.mkdir(parents=True, exist_ok=True, mode=0o700)
            jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


def main(argv: Sequence[str] | None = None) -> int:
    args = build_parser().parse_args(argv)
    keep_compilations()
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name need not be in the terminal's alphabet
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: say(f"warning: {message}")
            args.run(args)
    except KeyboardInterrupt:
        say("interrupted")
        return 130
    except BrokenPipeError:  # the reader, such as head, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except OSError as error:
        say(f"error: {error.filename}: {error.strerror}" if error.filename else f"error: {error}")
    except (ValueError, OverflowError) as error:
        say(f"error: {error}")
    except (MemoryError, jax.errors.JaxRuntimeError) as error:
        say(f"error: out of memory, or the device failed; try fewer rows or columns ({error})")
    else:
        return 0
    return 1
