"""Estimates on disk: a NumPy ``.npz`` archive of plain arrays, with a kind and a version.

The archive holds the bases themselves and not how to build them, so it outlives any algorithm.
"""

import os
import uuid
import zipfile
import zlib
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np

_FORMAT, _VERSION = "pymc_gf.estimate", 1
_kinds: dict[str, type["Stored"]] = {}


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
    def _from_arrays(cls, arrays: dict[str, Any]) -> Self:
        raise NotImplementedError


def save(stored: Stored, path: str | os.PathLike[str], overwrite: bool) -> None:
    path = Path(path)
    if path.exists() and not overwrite:
        raise FileExistsError(f"{path} exists. Choose another name, or pass `overwrite=True`.")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"The folder {path.parent} does not exist. Create it first.")
    draft = path.with_name(f".{uuid.uuid4().hex}.part")
    try:
        with draft.open("xb") as file:
            np.savez(file, format=_FORMAT, version=_VERSION, kind=stored._kind, **stored._arrays())
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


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
                if (damaged := archive.zip.testzip()) is not None:  # type: ignore[union-attr]
                    raise ValueError(f"the checksum of {damaged} is wrong")
                if archive["format"] != _FORMAT:
                    raise ValueError("it is of another format")
                version = int(archive["version"])
                if version <= _VERSION:
                    return _kinds[str(archive["kind"])]._from_arrays(dict(archive))
        except (
            ValueError,
            KeyError,
            EOFError,
            OSError,
            RuntimeError,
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
