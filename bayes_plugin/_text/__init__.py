"""Summaries, tables, progress bars and empty axes."""
