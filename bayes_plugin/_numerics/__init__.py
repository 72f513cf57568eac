"""Quadrature rules and interpolation, with no physics."""
