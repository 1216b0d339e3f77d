"""Collects the `Memory` of a run for its result, and hands one to the parts of a new run."""

from dataclasses import replace

from .._problem.memory import Memory
from .run import Run


def remember(run: Run) -> Memory:
    second_order, calibration = run.second_order, run.functions.calibration
    curvature = second_order.source.remember() or second_order.estimate.remember() or Memory()
    pattern = second_order.planner.pattern
    differences = [each.derivative for each in calibration.functions]
    intervals = tuple(each and each.intervals_for_noise for each in differences)
    scale = run.objective.scale
    return replace(
        curvature,
        sizes=scale.least_sizes,
        scale=scale.findings if scale.units is not None or any(intervals) else None,
        intervals=intervals,
        is_noiseless=bool(run.state.nit or run.options.memory.is_noiseless)
        and not run.state.noise_level,
        jacobian_patterns=tuple(each and each.found_pattern for each in differences),
        inner=run.options.memory.inner if run.inner is None else run.inner.x,
        hessian_pattern=curvature.hessian_pattern if pattern is None else pattern,
    )


def recall(run: Run, memory: Memory) -> None:
    """Hand on all but the curvature, which the source of Hessians is made with.

    Patterns are tested whenever they are used, and no noise level is taken on trust. The scale and
    the intervals serve the steps alone: `refine.own_scale` replaces them before any verdict.
    """
    scale = run.objective.scale
    scale.inherit(memory.sizes, memory.scale, run.options.warm_start.x)
    run.second_order.planner.suggested = memory.hessian_pattern
    hints = memory.intervals, memory.jacobian_patterns
    for each, intervals, pattern in zip(run.functions.calibration.functions, *hints, strict=False):
        if each.derivative:
            each.derivative.inherit(intervals if scale.is_inherited else None, pattern)
