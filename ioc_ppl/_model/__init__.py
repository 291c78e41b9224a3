"""The statistical model: the study, the noise, the priors and the NumPyro network."""
