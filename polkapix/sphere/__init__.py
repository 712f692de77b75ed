"""Pixels, frames, dipoles and the orbit."""
