"""Reading the files that a bench wrote."""
