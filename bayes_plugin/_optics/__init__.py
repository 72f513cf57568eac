"""Operators and Gaussian unitaries, in xxpp order with hbar = 2."""
