"""The search on many series. Each runs in NumPy, and all share the compiled fit."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from dglasso_jax._support.batching import cores
from dglasso_jax._support.devices import chosen_device, for_tables
from dglasso_jax._support.threads import one_blas_thread, run_all
from dglasso_jax.selection.result import Selection
from dglasso_jax.selection.selecting import choose_and_fit, pose

Kept = TypeVar("Kept")


@one_blas_thread()
def select_each(
    members: Sequence[Any],
    arguments: Callable[[Any], dict],
    keep: Callable[[Selection], Kept],
    progress: bool = True,
) -> list[Kept | ValueError]:
    """What is kept of each member's selection, or why its `arguments` for `select` were refused."""

    device = chosen_device()

    def one(member: Any) -> Kept | ValueError:
        with for_tables(device):
            try:
                return keep(choose_and_fit(*pose(**arguments(member))))
            except ValueError as error:
                return error

    # The first compiles, which the other threads would only do again.
    return [one(members[0]), *run_all(one, members[1:], cores(), progress)]
