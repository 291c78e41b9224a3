"""The parts of `ioc_ppl.plot`."""
