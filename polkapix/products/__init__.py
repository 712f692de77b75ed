"""What is made of a solution: maps, splits, spectra and covariances."""
