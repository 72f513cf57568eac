"""Text, tables, progress bars and plots."""
