"""The steps from rings to a checked solution, which the rules and the Python interface call."""
