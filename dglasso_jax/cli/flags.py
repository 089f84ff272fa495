"""The flags and checks that the commands share."""

import argparse
import math
import os
from pathlib import Path


def non_negative(text: str) -> float:
    try:
        if 0 <= float(text) < math.inf:
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"must be a non-negative number, not {text!r}")


def count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be a whole number of at least 1, not {text!r}")
    return int(text)


def add_penalties(parser: argparse.ArgumentParser) -> None:
    for graph in "AP":
        parser.add_argument(
            f"--lambda-{graph.lower()}",
            f"--lambda-{graph}",
            dest=f"lambda_{graph}",
            type=non_negative,
            metavar="X",
            help=f"penalty on {graph} (default: tuned)",
        )


def check_folder(folder: Path) -> None:
    """Fail before the work, not after it."""
    if not (folder.is_dir() and os.access(folder, os.W_OK)):
        raise ValueError(f"{folder}: --out needs this to be a folder that can be written to")
