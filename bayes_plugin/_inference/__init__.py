"""From outcomes to estimates: estimators, posteriors and forecasts."""
