"""A patch of Numba's cache on disk, so that compiled code is never stale.

A routine's machine code holds the helpers that it calls and the constants that it reads, but Numba
stamps it with its own file alone, and an upgrade leaves the cache behind. Here the stamp covers all
files that the routine's file imports from the package, directly or not. No other module names the
private parts of Numba's cache.
"""

import functools
import hashlib
import os
import re
from typing import Any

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


class _Labelled:
    """Stands in for a routine's files in the cache, and keeps each piece of code with its stamp.

    Numba writes its index before the code, and uses the names of outdated files again. So a process
    that is killed between the two, or one that races with it, leaves a valid index to other code.
    """

    def __init__(self, files: Any, stamp: bytes) -> None:
        files._source_stamp = files._source_stamp, stamp
        self._files, self._label = files, (files._version, files._source_stamp)
        self.flush = files.flush

    def save(self, key: Any, code: Any) -> None:
        self._files.save(key, ((self._label, key), code))

    def load(self, key: Any) -> Any:
        found = self._files.load(key)
        return found[1] if found is not None and found[0] == (self._label, key) else None


def stamp(dispatcher: Any) -> None:
    """Stamp a cached `dispatcher` with its sources.

    They are read now, while they are what was imported: an upgrade may come before the first call.
    """
    cache, path = dispatcher._cache, dispatcher.py_func.__code__.co_filename
    cache._cache_file = _Labelled(cache._cache_file, _stamp(os.path.abspath(path)))
