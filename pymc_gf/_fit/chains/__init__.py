"""Stage 5: running the chains, and judging them."""
