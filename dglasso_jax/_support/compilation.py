"""How the library's functions are compiled."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar, cast

import jax

from dglasso_jax._support.control import outside_trace
from dglasso_jax._support.precision import full_precision

Args = ParamSpec("Args")
Result = TypeVar("Result")


def compiled(*static: str) -> Callable[[Callable[Args, Result]], Callable[Args, Result]]:
    """`jax.jit` in full precision, with the named arguments static."""
    return lambda function: cast(Any, jax.jit(full_precision(function), static_argnames=static))


@functools.cache
def quick_options(optimise: bool = True) -> dict[str, Any]:
    """Compiler options for a program of many tiny kernels, as far as this XLA knows them.

    Its older CPU code generator compiles the driver in about 60% of the time, and runs it as fast.
    Not optimising saves 60% again.
    """
    wanted: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}
    wanted |= {} if optimise else {"xla_backend_optimization_level": 0}
    return {name: value for name, value in wanted.items() if _is_known(name, value)}


def _is_known(name: str, value: Any) -> bool:
    try:
        jax.jit(lambda: None, compiler_options={name: value}).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def compiled_quickly(*static: str) -> Callable[[Callable[Args, Result]], Callable[Args, Result]]:
    """`compiled`, with `quick_options` when no caller is tracing: only then does JAX allow any.

    The program is left unoptimised if an argument has a true attribute `mostly_kernels`.
    """

    def decorate(function: Callable[Args, Result]) -> Callable[Args, Result]:
        nested = compiled(*static)(function)

        @functools.cache
        def outermost(optimise: bool) -> Any:
            options = quick_options(optimise)
            return jax.jit(
                full_precision(function), static_argnames=static, compiler_options=options
            )

        @functools.wraps(function)
        def wrapped(*args: Args.args, **kwargs: Args.kwargs) -> Result:
            if not outside_trace(args, kwargs):
                return nested(*args, **kwargs)
            optimise = not any(getattr(value, "mostly_kernels", False) for value in args)
            return outermost(optimise)(*args, **kwargs)

        return wrapped

    return decorate
