"""A program as a list of plain steps, and what those do to a Gaussian state."""
