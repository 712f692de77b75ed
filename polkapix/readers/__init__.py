"""Timelines from the user's files, with one adapter for each format."""
