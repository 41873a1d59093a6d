"""How kernels are compiled."""

import functools
from collections.abc import Callable
from typing import Any

import numba
from numba.core import event

from ..errors import InputError
from .cache import KernelCache, cache_lock, say_once


def _jit(function: Callable[..., Any], **options: Any) -> Any:
    # Kernels allocate nothing, so Numba's reference counting (_nrt) is switched off.
    jit: Any = numba.njit
    compiled = jit(error_model="numpy", _nrt=False, no_cfunc_wrapper=True, **options)(function)
    compiled._cache = KernelCache(function)  # where `cache=True` would put Numba's own
    return compiled


def inline(function: Callable[..., Any]) -> Any:
    """Compile a small step that is inlined into its callers."""
    return _jit(function, forceinline=True, no_cpython_wrapper=True)


def step(function: Callable[..., Any]) -> Any:
    """Compile a step that only other compiled code calls."""
    return _jit(function, no_cpython_wrapper=True)


class _Notice(event.Listener):
    """Says that the wait is compilation."""

    def on_start(self, _: Any) -> None:
        say_once("compiling kernels for this model size (once; they are cached)")

    def on_end(self, _: Any) -> None:
        pass


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile an entry point. A leading tuple of length s specialises it on s."""
    compiled = _jit(function, nogil=True)
    ready: dict[int, Any] = {}

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        size = len(arguments[0]) if type(arguments[0]) is tuple else 0
        if size not in ready:
            if compiled is function:
                raise InputError("mfhsim's kernels run only when compiled; unset NUMBA_DISABLE_JIT")
            # One process compiles each s while the others wait for its code; other sizes go on meanwhile.
            with cache_lock(f"size-{size}"), event.install_listener("numba:compile", _Notice()):
                ready[size] = compiled.compile(tuple(numba.typeof(item) for item in arguments))
        return compiled(*arguments)

    return call
