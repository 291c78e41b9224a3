"""What every sampler shares: `NetworkGibbs`, its driver and tuning, and the conversion to a posterior."""
