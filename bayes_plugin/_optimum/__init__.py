"""The least loss over all measurements."""
