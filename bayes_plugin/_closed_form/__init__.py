"""Projections as formulas."""
