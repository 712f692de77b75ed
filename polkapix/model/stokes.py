"""The 3 × 3 normal matrix of a pixel's I, Q and U.

It is held as the weighted means (q, u) of the polarization weights and their covariance
(qq, qu, uu). That covariance is the Schur complement of I, over the total weight.
"""

import numpy as np

from polkapix.kernels.compiled import inlined

MAX_CONDITION = 1e3


@inlined
def well_conditioned(q: float, u: float, qq: float, qu: float, uu: float) -> bool:
    determinant = qq * uu - qu * qu
    b, c, bc = qq + q * q, uu + u * u, qu + q * u
    trace = 1 + b + c
    if determinant <= 0 or qq <= 0:
        return False
    if trace**3 < 4 * MAX_CONDITION * determinant:  # An upper bound settles most pixels.
        return True
    # The eigenvalues, by the trigonometric solution of the cubic.
    mean = trace / 3
    a, b, c = 1 - mean, b - mean, c - mean
    spread = np.sqrt((a * a + b * b + c * c + 2 * (q * q + u * u + bc * bc)) / 6)
    shifted = a * (b * c - bc * bc) - q * (q * c - bc * u) + u * (q * bc - b * u)
    angle = np.arccos(min(max(shifted / (2 * spread**3), -1.0), 1.0)) / 3
    largest = mean + 2 * spread * np.cos(angle)
    smallest = mean + 2 * spread * np.cos(angle + 2 * np.pi / 3)
    return largest < MAX_CONDITION * smallest


@inlined
def inverse_2x2(qq: float, qu: float, uu: float) -> tuple[float, float, float]:
    scale = 1 / (qq * uu - qu * qu)
    return uu * scale, -qu * scale, qq * scale
