"""The best measurement that a given bench can make."""
