"""Tools that sit on top of problems: closed forms, tuning and sweeps."""
