"""A measurement with its estimator, and what its outcomes say about the parameter."""
