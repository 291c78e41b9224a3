"""The fits and the sampler for any expert who can state the likelihood of a trial."""
