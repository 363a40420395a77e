"""`gf.cross_validate`: it leaves `folds` out through their `cavities`, and by `reweighting`."""
