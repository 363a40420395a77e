"""What `gf.plot` is made of: the `layers` of a map, the `maps` themselves, and the `variogram`."""

from typing import Any


def pyplot() -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            "gf.plot needs matplotlib. Install pymc_gf with its `plot` extra."
        ) from error
    return pyplot
