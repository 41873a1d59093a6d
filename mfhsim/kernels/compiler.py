"""How kernels are compiled and cached on disk.

Numba's own cache misses edits to callees in other files, needs a writable install, and is unsafe under
concurrent writers. So the cache lives in a user folder named after a hash of all kernel sources, and the
first call of each kernel in a process holds a file lock.
"""

import contextlib
import fcntl
import functools
import hashlib
import os
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numba
from numba.core import event


@functools.cache
def source_digest() -> str:
    """A hash of every kernel source and of Numba's version."""
    digest = hashlib.sha256(numba.__version__.encode())
    for path in sorted(Path(__file__).parent.glob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:16]


@functools.cache
def cache_folder() -> Path:
    """The first usable of $MFHSIM_CACHE_DIR, the user's cache folder and a private temporary one."""
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    shared = Path(tempfile.gettempdir(), f"mfhsim-{os.getuid()}")
    for root in filter(None, [os.environ.get("MFHSIM_CACHE_DIR"), Path(home, "mfhsim"), shared]):
        folder = Path(root, source_digest())
        with contextlib.suppress(OSError):
            Path(root).mkdir(mode=0o700, parents=True, exist_ok=True)
            # The cache holds machine code, so a folder that someone else left in /tmp is not trusted.
            if root == shared and shared.lstat().st_uid != os.getuid():
                continue
            folder.mkdir(exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            return folder
    return Path(tempfile.mkdtemp(prefix="mfhsim-"))


def _jit(function: Callable[..., Any], **options: Any) -> Any:
    # Kernels allocate nothing, so Numba's reference counting (_nrt) is switched off.
    previous, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(cache_folder())  # type: ignore[attr-defined]
    try:
        jit: Any = numba.njit
        return jit(cache=True, error_model="numpy", _nrt=False, no_cfunc_wrapper=True, **options)(function)
    finally:
        numba.config.CACHE_DIR = previous  # type: ignore[attr-defined]


def inline(function: Callable[..., Any]) -> Any:
    """Compile a small step that is inlined into its callers."""
    return _jit(function, forceinline=True, no_cpython_wrapper=True)


def step(function: Callable[..., Any]) -> Any:
    """Compile a step that only other compiled code calls."""
    return _jit(function, no_cpython_wrapper=True)


class _Notice(event.Listener):
    """Says once in a process that the wait is compilation."""

    said = False

    def on_start(self, _: Any) -> None:
        if not self.said:
            self.said = True
            print("mfhsim: compiling kernels for this model size (once; they are cached)", file=sys.stderr)

    def on_end(self, _: Any) -> None:
        pass


_NOTICE = _Notice()


@contextlib.contextmanager
def _cache_lock() -> Iterator[None]:
    with open(cache_folder() / "lock", "a") as handle:
        with contextlib.suppress(OSError):  # some network file systems have no locks
            fcntl.flock(handle, fcntl.LOCK_EX)
        yield


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile an entry point. A leading tuple of length s specialises it on s."""
    compiled = _jit(function, nogil=True)
    ready: dict[int, Any] = {}

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        size = len(arguments[0]) if type(arguments[0]) is tuple else 0
        if size not in ready:
            with _cache_lock(), event.install_listener("numba:compile", _NOTICE):
                ready[size] = compiled.compile(tuple(numba.typeof(item) for item in arguments))
        return compiled(*arguments)

    return call
