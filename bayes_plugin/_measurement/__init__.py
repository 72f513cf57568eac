"""Detectors, their outcome statistics and the loss that they allow."""
