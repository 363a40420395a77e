project = "pymc_gf"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
myst_heading_anchors = 3
default_role = "code"

autodoc_default_options = {
    "members": True,
    "inherited-members": "BaseCovariance, Covariance, LinearOperator, Stationary",
}
autodoc_typehints = "none"
napoleon_use_ivar = True
