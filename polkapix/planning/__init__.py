"""From a configuration to the tasks of a run."""
