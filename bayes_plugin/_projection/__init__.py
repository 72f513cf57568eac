"""The SPM operator projected on a subspace, and the measurement that it asks for."""
