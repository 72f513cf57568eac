"""Each kind of loss, and their weighted sum over parameters."""
