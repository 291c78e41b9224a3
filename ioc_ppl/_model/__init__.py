"""The statistical model: the paper's equations, noise, priors and the NumPyro network."""
