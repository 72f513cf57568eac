"""Quadrature rules and interpolation that know no physics."""
