"""The scan, sky and noise of a Planck-like mission."""
