"""Timelines compressed to one entry per ring and pixel."""
