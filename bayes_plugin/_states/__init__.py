"""Stacks of states, of each kind."""
