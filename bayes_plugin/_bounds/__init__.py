"""The Fisher information, and lower bounds on the loss of every strategy."""
