"""The solar dipole, as the calibrated map shows it."""
