"""The paper's Bayesian network and its Gibbs sampler, with a file for each block."""
