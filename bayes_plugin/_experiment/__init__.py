"""Whole experiments: controls, live runs, forecasts and drift."""
