"""Homodyne in stages, where each angle depends on the earlier outcomes."""
