"""Messages for the person at the terminal."""

import contextlib
import sys
import threading
import warnings
from collections.abc import Iterator

from tqdm import tqdm

from dglasso_jax._support.errors import DataWarning
from dglasso_jax.cli.cache import heal


def say(message: object) -> None:
    print("dglasso:", *str(message).split(), file=sys.stderr)


def show_warning(message: object) -> None:
    if not heal(message):
        say(f"warning: {message}")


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

    def collect(message: object, category: type, *_: object, **__: object) -> None:
        if not heal(message) and category is DataWarning and str(message) not in notes:
            notes.append(str(message))

    with warnings.catch_warnings():
        warnings.simplefilter("always", DataWarning)
        warnings.showwarning = collect
        yield notes
