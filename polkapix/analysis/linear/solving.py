"""Solves for LANES columns. Short baselines have no kernels in lanes, and take each in turn."""

from dataclasses import replace

import numpy as np

from polkapix.solve.baseline_operator import BaselineOperator, by_columns
from polkapix.solve.gains import Gains
from polkapix.solve.normal_equations import Design, Equations, equations_in_turn, normal_equations
from polkapix.solve.offsets import Destriper
from polkapix.solve.operator import OffsetOperator, in_lanes
from polkapix.solve.short_baselines import ShortBaselines
from polkapix.solve.solvers import conjugate_gradient

# A response is wanted to 2% of its scatter, and the weakest modes converge last.
_TOLERANCE = 1e-6


def operator_of(stage: Destriper, gains: Gains, chosen: np.ndarray | bool = True) -> OffsetOperator:
    """With the chosen baselines alone."""
    weight = gains.weight(stage.sky.entries.nside) * chosen
    if isinstance(stage.terms, ShortBaselines):
        return BaselineOperator(stage.sky, weight, stage.terms)
    return OffsetOperator(stage.sky, weight, stage.terms)


def respond(
    stage: Destriper, operator: OffsetOperator, b: np.ndarray, start: np.ndarray | None = None
) -> np.ndarray:
    """F⁻¹b"""
    if b.ndim == 2 and isinstance(operator, BaselineOperator):
        return by_columns(lambda column: respond(stage, operator, column), b)
    start = np.zeros_like(b) if start is None else start
    return conjugate_gradient(operator, b, start, _TOLERANCE, stage.max_steps).x


def coupling_of(operator: OffsetOperator, design: Design) -> np.ndarray:
    """ΓᵀN⁻¹ZJ"""
    columns, group, unknown = design
    if not isinstance(operator, BaselineOperator):
        unit = (unknown.reshape(-1, 1) == np.arange(design.size)).astype(float)
        return in_lanes(lambda part: operator.column_products(columns, group, part)[0], unit)
    each = (design.column(operator.terms.entries, j) for j in range(design.size))
    return np.column_stack([operator.remove_sky(values) for values in each])


def equations(
    stage: Destriper, operator: OffsetOperator, design: Design, power: np.ndarray
) -> Equations:
    """Always with their `response`."""
    if not isinstance(operator, BaselineOperator):
        return normal_equations(operator, design, lambda b, _: respond(stage, operator, b), power)
    response, unknowns = np.zeros((operator.terms.size, design.size)), iter(np.flatnonzero(power))

    def kept(b: np.ndarray) -> np.ndarray:
        response[:, next(unknowns)] = x = respond(stage, operator, b)
        return x

    return replace(equations_in_turn(operator, design, kept, power), response=response)
