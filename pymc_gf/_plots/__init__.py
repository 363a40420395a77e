"""What `gf.plot` is made of: `layers` of values, their `maps` and `curves`, and the `variogram`."""

from typing import Any


def pyplot() -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            "gf.plot needs matplotlib. Install pymc_gf with its `plot` extra."
        ) from error
    return pyplot
