"""The result of a calibration: making it, querying it, storing it."""
