"""How the library's functions are compiled."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax

from dglasso_jax._support.control import outside_trace
from dglasso_jax._support.forks import refuse_fork
from dglasso_jax._support.precision import full_precision

Args = ParamSpec("Args")
Result = TypeVar("Result")

MAX_PROGRAMS = 32  # of each function


def bounded_jit(function: Callable[..., Any], **settings: Any) -> Any:
    """`jax.jit` in full precision, which drops its programs once it has made too many.

    Each program maps some hundred regions of memory, and Linux allows a process 65,530. A loop over
    series of different lengths would otherwise use them all up.
    """
    programs = 0

    @functools.wraps(function)
    def counted(*args: Any, **kwargs: Any) -> Any:
        nonlocal programs
        programs += 1
        return full_precision(function)(*args, **kwargs)

    jitted: Any = jax.jit(counted, **settings)

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        nonlocal programs
        refuse_fork()
        if programs > MAX_PROGRAMS:
            programs = 0
            jitted.clear_cache()
        return jitted(*args, **kwargs)

    call.lower = jitted.lower  # type: ignore[attr-defined]
    return call


def compiled(*static: str) -> Callable[[Callable[Args, Result]], Callable[Args, Result]]:
    """`bounded_jit`, with the named arguments static."""
    return lambda function: bounded_jit(function, static_argnames=static)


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
            return bounded_jit(function, static_argnames=static, compiler_options=options)

        @functools.wraps(function)
        def wrapped(*args: Args.args, **kwargs: Args.kwargs) -> Result:
            if not outside_trace(args, kwargs):
                return nested(*args, **kwargs)
            light = any(getattr(value, "mostly_kernels", False) for value in args)
            return outermost(not light)(*args, **kwargs)

        return wrapped

    return decorate
