"""The SPM operator projected on a subspace, and the measurement of that operator."""
