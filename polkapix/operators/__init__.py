"""How entries are stored, and the kernels on them. No other package knows a layout."""
