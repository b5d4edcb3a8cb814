"""Modes, evidence and samplers for latent Gaussian models."""
