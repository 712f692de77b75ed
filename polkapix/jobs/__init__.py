"""What the workflow's jobs call: their inputs, as the library's objects, and their outputs."""
