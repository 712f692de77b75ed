"""How hot loops are compiled, vectorized and spread over threads."""
