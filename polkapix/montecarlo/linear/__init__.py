"""Realizations as the linear response to noise, about the solution that has none."""
