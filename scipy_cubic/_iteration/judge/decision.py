"""The judge's three questions, in order. Each is asked only if the one before was passed."""

from ..._linalg.vectors import Array
from . import optimality
from .case import Case, Judgement, Objection, Stationary
from .challenge import Challenge
from .curvature import negative_curvature
from .kkt_model import FeasibleSet, KktModel
from .model import BoxModel, LocalModel


def judge(case: Case) -> Judgement:
    case, model = _modelled(case)

    # 1. Is the point stationary, within allowances that hide nothing of worth?
    stationary = optimality.stationarity(case, model)
    judgement = Judgement(case.point, stationary, gain=model.newton.gain)
    if stationary is None:
        return judgement

    # 2. Does f fall along a direction of negative curvature?
    if case.options.check_curvature and (direction := negative_curvature(model)) is not None:
        objection, lower = Challenge(case, model).down_a_curve(direction)
        if objection:
            return judgement._replace(objection=objection, lower=lower)
        if optimality.do_normals_vanish(case):
            return judgement._replace(objection=Objection.MULTIPLIERS)

    # 3. Do the values show a lower point, whatever the derivatives say? A user who has given gtol
    # has chosen the test, and is not second-guessed.
    if case.options.gtol is None:
        challenge = Challenge(case, model)
        is_by_ftol = stationary in (Stationary.FTOL, Stationary.LEVEL)
        if (lower := challenge.lower_point(is_by_ftol=is_by_ftol)) is None:
            lower = _beyond_faint_forces(case, model)
        if lower is not None:
            return judgement._replace(objection=Objection.LOWER, lower=lower)
        judgement = judgement._replace(runaway=tuple(sorted(challenge.runaway)))
    return judgement._replace(
        objection=optimality.objection(case, model, stationary is Stationary.GTOL),
        cut_short_at=model.cut_short_at,
    )


def _beyond_faint_forces(case: Case, model: LocalModel) -> Array | None:
    """Return a lower point along negative curvature that only a faint force has held back."""
    if not case.options.check_curvature or (loose := model.loosened()) is None:
        return None
    if (direction := negative_curvature(loose)) is None:
        return None
    return Challenge(case, loose).down_a_curve(direction)[1]


def _modelled(case: Case) -> tuple[Case, LocalModel]:
    """Return the case with the multipliers to judge it by, and its quadratic model.

    Any multipliers that balance the gradient are a proof, so those that came with the point are
    tried first. If they fail or have diverged, the least that fit take their place.
    """
    if case.program is None:
        return case, BoxModel(case)
    case = optimality.with_multipliers(case, case.point.y)
    feasible = FeasibleSet(case)
    is_proof = optimality.first_order_test(case)
    if (not is_proof or optimality.do_forces_cancel(case)) and (
        y := feasible.least_multipliers()
    ) is not None:
        fitted = optimality.with_multipliers(case, y)
        is_nearer = not is_proof and fitted.point.optimality < case.point.optimality
        if is_nearer or optimality.have_diverged(case) or optimality.first_order_test(fitted):
            case = fitted
    return case, KktModel(case, feasible)
