"""Local volatility through calendar time."""
