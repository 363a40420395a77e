"""The kinds of term in a formula."""
