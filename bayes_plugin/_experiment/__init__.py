"""Records from the bench and adaptive runs."""
