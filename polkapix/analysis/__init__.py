"""Spectra, Monte Carlo campaigns and the paper's studies."""
