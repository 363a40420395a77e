"""Coordinate reference systems, as pyproj reads and compares them. Each is held as its WKT."""

import importlib
import math
from functools import lru_cache
from types import ModuleType
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from pyproj import CRS


def geo_package(name: str) -> ModuleType:
    """Import a package of the `geo` extra."""
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise ImportError(
            f"Reading the labels of these places needs {name}. Install pymc_gf with its `geo` "
            "extra."
        ) from error


@lru_cache
def _horizontal(crs: str) -> "CRS":
    """Return the system without its heights, which move no place on a map."""
    system = geo_package("pyproj").CRS(crs)
    return system if system.is_geocentric else system.to_2d()


def is_geographic(crs: str | None) -> bool:
    """Say whether the system is known, and its coordinates are longitude and latitude."""
    return crs is not None and _horizontal(crs).is_geographic


def degrees_per_unit(crs: str | None) -> float:
    """Return the size of a geographic system's unit. A few have grads or radians."""
    if crs is None:
        return 1.0
    return round(math.degrees(_horizontal(crs).axis_info[0].unit_conversion_factor), 12)


@lru_cache
def _same_system(one: str, other: str) -> bool:
    """Say whether converting from one system to the other would leave x and y as they are."""
    if one == other or _horizontal(one).equals(_horizontal(other), ignore_axis_order=True):
        return True
    pyproj = geo_package("pyproj")
    try:
        # Files differ in their order of axes and in their names for one datum.
        conversion = pyproj.Transformer.from_crs(
            _horizontal(one), _horizontal(other), always_xy=True, allow_ballpark=False
        )
    except pyproj.exceptions.ProjError:
        return False
    return conversion.definition.startswith("proj=noop")


def require_same_system(crs: str | None, other: str | None, name: str) -> None:
    """Refuse the system `other`, of the argument `name`, if both are known and they differ."""
    if crs is not None and other is not None and not _same_system(crs, other):
        is_namesake = _title(other) == _title(crs)
        raise unlike_system(
            name, "a system of the same name" if is_namesake else _title(other), crs
        )


def unlike_system(name: str, own: str, crs: str) -> ValueError:
    """Return the error for the argument `name`, which is in `own` and not in the data's `crs`."""
    return ValueError(
        f"`{name}` is in {own}, but the data are in {_title(crs)}. Convert it, as by "
        f"`{name}.to_crs(crs)` or `{name}.rio.reproject(crs)`."
    )


def _title(crs: str) -> str:
    return repr(geo_package("pyproj").CRS(crs).name)
