"""Prices, Greeks, books, hedges and the VIX under a run's draws, and exports."""
