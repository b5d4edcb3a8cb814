"""Prices from a local-volatility surface. Nothing here knows about Gaussian processes."""
