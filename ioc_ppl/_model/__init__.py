"""The statistical model: observations, noise, priors and the NumPyro network."""
