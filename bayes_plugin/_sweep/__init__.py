"""One calculation over a grid of problems."""
