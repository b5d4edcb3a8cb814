"""Gaussian-process algebra on product grids. Nothing here knows about finance."""
