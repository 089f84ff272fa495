"""Messages for the person at the terminal."""

import contextlib
import sys
import threading
import warnings
from collections.abc import Iterator

from tqdm import tqdm

from dglasso_jax._support.errors import DataWarning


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


@contextlib.contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Hold back the warnings. Afterwards the list has each of those about the data once."""
    notes: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", DataWarning)
        yield notes
    notes += dict.fromkeys(str(note.message) for note in caught if note.category is DataWarning)
