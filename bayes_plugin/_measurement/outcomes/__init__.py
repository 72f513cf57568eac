"""The probabilities of a circuit's outcomes, for each kind of state."""
