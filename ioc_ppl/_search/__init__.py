"""What every search for one cost shares: its quadratic model, bounded steps, starts and intervals."""
