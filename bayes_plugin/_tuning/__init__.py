"""Choosing a problem's own settings."""
