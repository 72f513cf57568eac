"""Reading and writing Blackbird files."""
