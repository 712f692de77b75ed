"""A user's configuration, from its files."""
