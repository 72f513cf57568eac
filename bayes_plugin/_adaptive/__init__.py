"""Adaptive runs."""
