"""Estimates on disk: a NumPy ``.npz`` archive of plain arrays, with a kind and a version.

The archive holds the bases themselves and not how to build them, so it outlives any algorithm.
"""

import math
import operator
import os
import tokenize
import zipfile
import zlib
from typing import Any, ClassVar, Self

import numpy as np

from .._files import written_whole
from .._numerics import memory
from .._numerics.jit import Floats, Ints

_FORMAT, _VERSION = "pymc_gf.estimate", 1
_kinds: dict[str, type["Stored"]] = {}


class Arrays:
    """The arrays of a file. Compiled code trusts them, so each is checked as it is handed out.

    In a shape, None stands for any length.
    """

    def __init__(self, arrays: dict[str, np.ndarray]) -> None:
        self._arrays, self.names = arrays, list(arrays)

    def _take(self, name: str, shape: tuple[int | None, ...]) -> np.ndarray:
        if name not in self._arrays:
            raise ValueError(f"`{name}` is missing")
        array = np.asarray(self._arrays[name])
        lengths = zip(array.shape, shape, strict=False)
        if array.ndim != len(shape) or any(wanted not in (own, None) for own, wanted in lengths):
            wanted = str(shape).replace("None", "any")
            raise ValueError(f"`{name}` has shape {array.shape}, and not {wanted}")
        return array

    def floats(self, name: str, *shape: int | None) -> Floats:
        """Return finite numbers of double precision."""
        array = self._take(name, shape)
        if array.dtype.type is not np.float64 or not np.isfinite(array).all():
            raise ValueError(f"`{name}` does not hold finite numbers of double precision")
        return np.asarray(array, np.float64, order="C")

    def indices(self, name: str, *shape: int | None, below: int) -> Ints:
        """Return whole numbers from zero to `below`, which is left out."""
        array = self._take(name, shape)
        if array.dtype.kind not in "iu" or ((array < 0) | (array >= below)).any():
            raise ValueError(f"`{name}` does not hold whole numbers from 0 to {below - 1}")
        return np.asarray(array, array.dtype.newbyteorder("="), order="C")

    def points_and_mean(self) -> tuple[Floats, Floats]:
        """Return the two arrays that every kind has."""
        if not (points := self.floats("points", None, None)).size:
            raise ValueError("`points` is empty")
        return points, self.floats("mean", len(points))


class Stored:
    """Something that can be taken apart into arrays."""

    _kind: ClassVar[str]

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "_kind" in vars(cls):
            _kinds[cls._kind] = cls

    def _arrays(self) -> dict[str, Any]:
        raise NotImplementedError

    @classmethod
    def _from_arrays(cls, arrays: Arrays) -> Self:
        raise NotImplementedError

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write a file that `load` opens. It appears whole or not at all.

        Parameters
        ----------
        path : str or os.PathLike
        overwrite : bool, default False
            Replace a file that is there.
        """
        with written_whole(path, overwrite) as temporary, temporary.open("xb") as file:
            np.savez(file, format=_FORMAT, version=_VERSION, kind=self._kind, **self._arrays())


def _check_archive(archive: zipfile.ZipFile) -> None:
    """Refuse wrong checksums, and sizes that should not be allocated."""
    unpacked = sum(member.file_size for member in archive.infolist())
    memory.require(unpacked / 8, "Opening the estimate", "Use a machine with more memory")
    if (damaged := archive.testzip()) is not None:
        raise ValueError(f"the checksum of {damaged} is wrong")
    for member in archive.infolist():
        with archive.open(member) as file:
            np.lib.format.read_magic(file)
            shape, _, dtype = np.lib.format.read_array_header_1_0(file)
            if file.tell() + math.prod(shape) * dtype.itemsize != member.file_size:
                raise ValueError(f"{member.filename} is not as long as it announces")


def load(path: str | os.PathLike[str]) -> Any:
    """Open a saved estimate or kernel.

    The file holds arrays alone, so opening it runs no code.

    Parameters
    ----------
    path : str or os.PathLike

    Returns
    -------
    Estimate or Repaired

    Raises
    ------
    ValueError
        If the file is damaged, is something else, or was written by a newer release.

    Examples
    --------
    After the example of `Estimate`:

    >>> estimate.save("ensemble.npz")
    >>> gf.estimate.load("ensemble.npz").shape
    (300, 300)
    """
    with open(path, "rb") as file:
        try:
            with np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
                _check_archive(archive.zip)  # type: ignore[arg-type]
                if str(archive["format"]) != _FORMAT:
                    raise ValueError("it is of another format")
                if (version := operator.index(archive["version"][()])) < 1:
                    raise ValueError(f"there is no version {version}")
                if version <= _VERSION:
                    return _kinds[str(archive["kind"])]._from_arrays(Arrays(dict(archive)))
        except (
            ValueError,
            TypeError,
            LookupError,
            EOFError,
            OSError,
            RuntimeError,
            SyntaxError,
            tokenize.TokenError,
            zipfile.BadZipFile,
            zlib.error,
        ) as error:
            raise ValueError(
                f"{path} is damaged, or is not a saved estimate ({error}). Restore it from a copy, "
                "or save the estimate again."
            ) from error
    raise ValueError(
        f"{path} has format version {version}, and this release reads up to {_VERSION}. "
        "Upgrade pymc_gf."
    )
