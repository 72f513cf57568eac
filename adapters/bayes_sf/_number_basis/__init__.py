"""Programs that are not Gaussian, in a truncated number basis."""
