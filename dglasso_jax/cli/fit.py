"""Find the two graphs of a table, and write the edges, GraphML, a figure and the result."""

import argparse
import json
import warnings
from pathlib import Path

from dglasso_jax._errors import DataWarning
from dglasso_jax.cli.console import working
from dglasso_jax.cli.flags import check_folder, non_negative


def add_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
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
        type=non_negative,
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


def run(args: argparse.Namespace) -> None:
    """Find the two graphs of a table, and write the edges, GraphML, a figure and the result."""
    from dglasso_jax.analysis.discovery import discover
    from dglasso_jax.analysis.export import export, summary
    from dglasso_jax.io.table import read_table

    check_folder(next(path for path in (args.out, *args.out.absolute().parents) if path.exists()))
    if args.time and args.ignore_time:
        raise ValueError("give --time or --ignore-time, not both")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", DataWarning)
        table = read_table(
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
            graphs = discover(table, R=noise, **tuning)
    notes = [str(note.message) for note in caught if note.category is DataWarning]
    graphs.warnings[:] = dict.fromkeys(notes)  # with the reader's
    files = [str(path) for path in export(graphs, args.out)]
    if args.json:
        print(json.dumps(summary(graphs) | {"files": files}, indent=2))
    else:
        print(f"{graphs}\n\nWrote {', '.join(files)}")
