"""Pictures, made from plain values."""
