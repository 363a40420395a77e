"""The `exact` sampler and the `short_cut`. Each has a ``chain`` that yields joint draws."""
