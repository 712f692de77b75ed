"""Programs that run in an environment of their own, and print one line of JSON."""
