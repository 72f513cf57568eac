"""Strategies and problems as JSON. docs/file-formats.md describes every field."""
