"""What ring-making cuts or mends, though no flag marks it. `mend` runs the others in turn."""
