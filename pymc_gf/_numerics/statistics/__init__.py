"""Tools for smooth functions of a few parameters: maximisation, regression and weights."""
