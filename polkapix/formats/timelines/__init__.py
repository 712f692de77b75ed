"""Timeline files: one adapter for each format."""
