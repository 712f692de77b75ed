"""Offsets, gains and maps from rings."""
