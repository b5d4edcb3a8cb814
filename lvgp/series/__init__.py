"""Local volatility through calendar time: the prior carried from date to date, and forecasts."""
