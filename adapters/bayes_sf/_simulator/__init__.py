"""The engine's work: running a Gaussian circuit for many shots at once."""
