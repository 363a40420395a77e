"""Every private name of Numba that this package uses. Check these when Numba's bound is raised.

Only the dispatchers of this package are changed, and never Numba's classes or settings.

The cache on disk. A routine's machine code holds the helpers that it calls and the constants that
it reads, but Numba stamps it with its own file alone, and an upgrade leaves the cache behind. Here
the stamp covers all files that the routine's file imports from the package, directly or not.

Ctrl-C. Python notices the signal while compiled code returns its arrays, and Numba does not pass it
on. It becomes a `SystemError`, or on a first call a tuple with a null in it, which crashes whoever
reads it. A test fails once Numba mends both. Nor can Numba's compiler be interrupted safely: it may
keep its lock, or half a library. So it runs on a helper thread, and Ctrl-C ends only the wait.
"""

import functools
import gc
import hashlib
import os
import re
from contextlib import AbstractContextManager
from typing import Any

from numba.core.caching import IndexDataCacheFile
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher, cpu_target

from .sections import uninterrupted

#: Options of `numba.njit`. A routine that is not told otherwise inherits its first caller's.
WITH_REFERENCE_COUNTS, WITHOUT_REFERENCE_COUNTS = {"_nrt": True}, {"_nrt": False}

# A relative import at the top level, whose names may go on for several lines in parentheses.
# Parsing the files would take many times as long as all the rest.
_IMPORT = re.compile(r"\nfrom (\.+)([\w.]*) import (\([^)]*\)|.*)")


@functools.cache
def _read(path: str) -> tuple[bytes, tuple[str, ...]]:
    """Return the digest of a source file, and the files that it imports from its package."""
    with open(path, "rb") as file:
        source = file.read()
    imported = []
    for dots, module, names in _IMPORT.findall("\n" + source.decode()):
        base = os.path.normpath(os.path.join(path, *[os.pardir] * len(dots), *module.split(".")))
        if os.path.isfile(f"{base}.py"):
            imported.append(f"{base}.py")
            continue
        # What is imported from a package is either a module in it, or a name in its `__init__`.
        for name in re.findall(r"(\w+)(?: as \w+)?", re.sub("#.*", "", names)):
            choices = f"{name}.py", os.path.join(name, "__init__.py"), "__init__.py"
            files = (os.path.join(base, choice) for choice in choices)
            imported.append(next(file for file in files if os.path.isfile(file)))
    return hashlib.sha256(source).digest(), tuple(imported)


def sources_of(path: str) -> set[str]:
    """Return a source file and all that it imports from its package, directly or not."""
    found, waiting = {path}, [path]
    while waiting:
        fresh = set(_read(waiting.pop())[1]) - found
        found |= fresh
        waiting += fresh
    return found


@functools.cache
def _stamp(path: str) -> bytes:
    return hashlib.sha256(b"".join(_read(file)[0] for file in sorted(sources_of(path)))).digest()


class _StampedFiles:
    """Stands in for a routine's files in the cache, and keeps each piece of code with its stamp.

    Numba writes its index before the code, and uses the names of outdated files again. So a process
    that is killed between the two, or one that races with it, leaves a valid index to other code.
    """

    def __init__(self, files: IndexDataCacheFile, stamp: bytes) -> None:
        files._source_stamp = files._source_stamp, stamp
        self._files, self._label = files, (files._version, files._source_stamp)
        self.flush = files.flush

    def save(self, key: object, code: object) -> None:
        self._files.save(key, ((self._label, key), code))

    def load(self, key: object) -> object:
        try:
            found = self._files.load(key)
        except (AttributeError, ImportError):
            # Numba unpickles an index before it compares stamps, and an upgrade may have renamed a
            # class in one of its signatures.
            self.flush()
            return None
        return found[1] if found is not None and found[0] == (self._label, key) else None


def stamp(dispatcher: CPUDispatcher) -> None:
    """Stamp a cached `dispatcher` with its sources.

    They are read now, while they are what was imported: an upgrade may come before the first call.
    """
    cache, path = dispatcher._cache, dispatcher.py_func.__code__.co_filename
    cache._cache_file = _StampedFiles(cache._cache_file, _stamp(os.path.abspath(path)))


def has_null(result: object) -> bool:
    """Say whether `result` is a tuple that was never filled, without touching its items."""
    return type(result) is tuple and len(gc.get_referents(result)) < len(result)


class Interruptible(CPUDispatcher):
    """The dispatcher of each routine that this package compiles."""

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        try:
            result = super().__call__(*arguments, **keywords)
        except SystemError as error:
            cause = error.__cause__
            while isinstance(cause, SystemError):
                cause = cause.__cause__
            if isinstance(cause, KeyboardInterrupt):
                raise cause from None
            raise
        if has_null(result):
            raise KeyboardInterrupt
        return result

    def _compile_for_args(self, *arguments: Any, **keywords: Any) -> Any:
        return uninterrupted(functools.partial(super()._compile_for_args, *arguments, **keywords))


class CompiledCallersOnly(CPUDispatcher):
    """The dispatcher of a function without a wrapper, where Numba's own would crash."""

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        raise TypeError(f"Only compiled code can call {self.py_func.__name__}.")


def recast(dispatcher: CPUDispatcher, kind: type[CPUDispatcher]) -> CPUDispatcher:
    """Make `dispatcher` one of this `kind`, in place. Compiled callers still call it directly."""
    # With `NUMBA_DISABLE_JIT` it is a plain function.
    if isinstance(dispatcher, CPUDispatcher):
        dispatcher.__class__ = kind
    return dispatcher


def compiler_lock() -> AbstractContextManager[None]:
    """Return the lock under which Numba compiles."""
    return global_compiler_lock


def cpu_features() -> str:
    """Return the features of the processor that Numba compiles for, as LLVM lists them."""
    return cpu_target.target_context.codegen().magic_tuple()[2]
