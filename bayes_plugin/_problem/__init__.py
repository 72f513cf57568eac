"""A family, a prior and a loss make a problem, and a problem makes ensembles."""
