"""Collects the `Memory` of a run for its result, and hands one to the parts of a new run."""

import math
from dataclasses import replace

import numpy as np

from .._linalg.vectors import largest
from .._problem.memory import Memory
from .run import Run, decade_of

# Empirical: beyond this, rounding may hide the slope of an endless valley.
_FAR_OUT = 1e6


def remember(run: Run) -> Memory:
    second_order, calibration = run.second_order, run.functions.calibration
    curvature = second_order.source.remember() or second_order.estimate.remember() or Memory()
    pattern = second_order.planner.pattern
    differences = [each.derivative for each in calibration.functions]
    intervals = tuple(each and each.intervals_for_noise for each in differences)
    scale, point = run.objective.scale, run.state.point
    has_noise = run.state.noise_level or any(
        np.any(each.noise.level) for each in calibration.functions if each.rows is not None
    )
    return replace(
        curvature,
        sizes=scale.least_sizes,
        scale=scale.findings if scale.units is not None or any(intervals) else None,
        intervals=intervals,
        is_noiseless=bool(run.state.nit or run.options.memory.is_noiseless) and not has_noise,
        jacobian_patterns=tuple(each and each.found_pattern for each in differences),
        origin=run.state.origin.x,
        last=(point.x, point.y) if run.program and point.optimality < math.inf else None,
        inner=run.options.memory.inner if run.inner is None else run.inner.x,
        hessian_pattern=curvature.hessian_pattern if pattern is None else pattern,
    )


def recall(run: Run, memory: Memory, *, is_near: bool) -> None:
    """Hand on all but the curvature, which the source of Hessians is made with.

    Patterns are tested whenever they are used, and no noise level is taken on trust. The scale and
    the intervals are taken only if the start `is_near` the earlier answer. They serve the steps
    alone: `refine.own_scale` replaces them before any verdict.
    """
    scale = run.objective.scale
    scale.inherit(memory.sizes, memory.scale if is_near else None)
    run.second_order.planner.suggested = memory.hessian_pattern
    hints = memory.intervals, memory.jacobian_patterns
    for each, intervals, pattern in zip(run.functions.calibration.functions, *hints, strict=False):
        if each.derivative:
            each.derivative.inherit(intervals if scale.is_inherited else None, pattern)


def resume(run: Run, memory: Memory) -> None:
    """Take up the way by which an earlier run came to this start. All values are taken anew."""
    state, objective = run.state, run.objective
    if state.longest_step < math.inf:
        return
    with objective.values.far_afield():
        if memory.inner is not None and state.extent > _FAR_OUT:
            inner = objective.at(objective.nearest(memory.inner))
            state.waypoints[decade_of(largest(inner.x))] = inner
        if memory.origin is not None:
            origin = objective.at(objective.nearest(memory.origin))
            if state.start.f < origin.f < math.inf:
                origin.g, state.origin = state.start.g, origin
    if run.program is None or memory.last is None or np.array_equal(memory.last[0], state.start.x):
        return
    if last := run.begin_at(objective.nearest(memory.last[0])):
        y = run.program.constraints.read_multipliers(run.program.constraints.split(memory.last[1]))
        state.point = state.previous = run.program.with_multipliers(last, y)
