"""The Bayesian model: knots, priors, noise, presets and the NumPyro program."""
