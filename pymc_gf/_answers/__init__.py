"""From a posterior to answers: `gf.predict` and `gf.cross_validate`.

`predict` reads what is `stored`, draws the rest by a `simulation` whose factorisations follow from
`sharing`, and keeps a `summary`. `validation` leaves `folds` out through their `cavities`.
`predictive` makes PyMC's own predictive draws read a trace in the same way.
"""

from . import predictive  # noqa: F401
