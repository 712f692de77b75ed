"""One conjugate gradient, one Gauss-Newton loop, and the paper's iteration."""
