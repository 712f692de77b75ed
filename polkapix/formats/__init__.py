"""Reading and writing files, apart from the numerics."""
