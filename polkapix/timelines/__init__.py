"""Detectors and their time-ordered data."""
