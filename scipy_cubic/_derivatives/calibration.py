"""Decides when to measure scale and noise, for the objective and the constraints together."""

from collections.abc import Callable

import numpy as np

from .._linalg.forms import Hessian
from .._linalg.vectors import EPS, Array, largest
from .differences import Differences
from .noise import WIDE, WIDEST
from .point import Point
from .sampled import ALWAYS_AFFORDABLE, Sampled
from .scale import ORDINARY, Scale

# Empirical: where f is this many times what it is at the start and at the end, its scale differs.
_EXCURSION = 1e8
# Empirical: so does that of a variable where it was this many times as large.
_FAR_OUT = 100.0


class Calibration:
    """Keeps the `scale` and each of the `functions` true near the current point.

    Each method returns whether it changed anything, and then the point's derivatives are stale.
    """

    def __init__(self, scale: Scale, functions: list[Sampled], *, may_survey: bool = True) -> None:
        self._scale = scale
        self.functions = functions
        self._may_survey = may_survey and scale.is_movable
        self._derivatives = [each.derivative for each in functions if each.derivative]
        self._surveyed_at: Array | None = None
        self._surveyed_size = 0.0

    @property
    def differences(self) -> list[Differences]:
        return [each for each in self._derivatives if not each.is_exact]

    @property
    def is_coarse(self) -> bool:
        """Whether some derivative comes from forward differences."""
        return any(each.is_coarse for each in self.differences)

    def is_confirmed_at(self, x: Array) -> bool:
        return all(each.is_confirmed_at(x) for each in self.functions if each.differences)

    def is_smooth_at(self, x: Array) -> bool:
        """Tell whether the differences have shown that of every function that is not linear."""
        return all(
            each.is_confirmed_at(x) or (each.derivative and each.derivative.is_smooth_at(x))
            for each in self.functions
            if not (each.rows is not None and each.noise.is_given)
        )

    def centre(self) -> bool:
        """Turn to central differences, which have no bias to speak of."""
        was_coarse = self.is_coarse
        for each in self.differences:
            each.scheme = "3-point"
        return was_coarse

    def begin(self, point: Point, *, is_clean: bool = False) -> bool:
        """Survey at the start if there is a sign that the guesses do not hold.

        If an earlier run has found that all `is_clean`, no noise is looked for.
        """
        objective = self.functions[0]
        is_cheap = point.x.size <= ALWAYS_AFFORDABLE or bool(self.differences)
        is_doubtful = self._scale.needs_survey(None if is_cheap else point.g)
        if largest(point.g) > 1e4 * abs(point.f) > 0:  # A zero may stand for tiny units.
            is_doubtful |= largest(point.g * self._scale.is_zero) > 1e4 * abs(point.f)
        # Without constraints, the columns of a Jacobian of residuals give the steps their units.
        has_columns = objective.rows is not None and point.jacobian is None
        is_doubtful &= not (has_columns and objective.differences)
        # Far from the origin, a wide table would take the function's own shape for noise.
        is_ordinary = largest(point.x) <= ORDINARY
        for each in self.functions:
            each.start = point
            if each.differences and each.value(point).size:
                is_doubtful |= each.has_faint_slopes(point)
                is_doubtful |= not is_clean and each.check_first_differences(point, is_ordinary)
                is_doubtful |= bool(np.any(each.noise.level))
        # The constrained steps are always measured in the variables' own sizes.
        is_small = point.x.size <= ALWAYS_AFFORDABLE and point.jacobian is None and not has_columns
        # Beside difference gradients a survey is cheap, so it needs less of a reason.
        is_uneven = is_small and self._scale.is_uneven(None if objective.differences else point.g)
        if objective.is_constant or self._scale.is_inherited or not (is_doubtful or is_uneven):
            return False
        return self.survey(point, is_uneven=is_uneven)

    def measure_noise(self, point: Point) -> bool:
        # A scale this large may be a mere offset, and the widest table would then show shapes.
        widest = WIDEST if largest(self._scale(point.x)) <= ORDINARY else WIDE
        return sum(each.measure_noise(point, widest) for each in self.functions) > 0

    def survey(self, point: Point, *, is_uneven: bool = False, is_brief: bool = False) -> bool:
        """Take the scale from the functions, unless it was taken near `point`.

        If the start `is_uneven`, the steps are measured in that scale whatever it turns out to be.
        A survey that `is_brief` only tests the scale, and leaves the differences as they are.
        """
        x, scale, known = point.x, self._scale, self._surveyed_at
        is_current = all(each.is_surveyed_near(x) for each in self.differences)
        if not self._may_survey or (
            known is not None
            and is_current
            and (self.differences or (np.abs(x - known) <= 0.1 * scale(x)).all())
        ):
            return False
        self._surveyed_at, self._surveyed_size = x, abs(point.f)
        for each in self.functions:  # A survey would take unknown noise for a tiny scale.
            if not each.differences:
                each.measure_noise(point, WIDE * (largest(x) <= ORDINARY))
        found = [
            each.survey(point, not is_brief and each.function.pattern is None)
            for each in self.functions
        ]
        lengths, sloped, curved = np.stack(found, axis=1)
        # A slope of a constraint sets the units only of a variable that the objective ignores.
        sloped = np.where(
            np.isnan(lengths[0]), np.maximum(np.fmin.reduce(sloped), np.abs(x)), sloped[0]
        )
        units = np.fmin(np.fmin(sloped, np.fmin.reduce(curved)), scale.ceiling(x))
        # Even a parabola is no guide far beyond the distance over which it changes by its size.
        lengths = np.minimum(np.fmin.reduce(lengths), 100 * units)
        is_seen = lengths > 0
        lengths = np.where(is_seen, lengths, scale(x))
        units = np.where(is_seen & (units > 0), units, scale.reach(x))
        has_changed = scale.adopt(x, lengths, units) or is_uneven
        if is_uneven:
            scale.take_units(np.minimum(units, scale.size(x)))
        if is_brief:
            return has_changed
        for each in self.functions:
            each.fit_differences(point)
        return has_changed or bool(self.differences)

    def sharpen(self, point: Point, hessian: Callable[[], Hessian] | None = None) -> bool:
        """Make all differences as exact as they can be near `point`, given any `hessian` there."""
        for each in self.functions:
            if each.differences:
                each.measure_noise(point)
        objective, was_coarse = self.functions[0], self.centre()
        if objective.is_constant and len(self.functions) == 1:
            return False
        if self._is_survey_dear(point):
            self._surveyed_at = None
            if not self.survey(point, is_brief=True):
                return was_coarse
            was_coarse = True
        if was_coarse:
            self._surveyed_at = None
        if not (self.differences and self.survey(point)):
            return False
        if objective.differences and objective.rows is None:
            objective.conjugate(point, hessian)
        return True

    def survey_anew(self) -> None:
        """Drop the intervals, so that the next survey starts from the scale."""
        self._surveyed_at, self._surveyed_size = None, 0.0
        for each in self.differences:
            each.start_afresh()

    def is_from_elsewhere(self, point: Point) -> bool:
        """Tell whether the last survey was another run's, or was made far out."""
        start, known = self.functions[0].start or point, self._surveyed_at
        is_far = known is not None and largest(known / self._scale.ceiling(point.x)) > _FAR_OUT
        is_high = self._surveyed_size > _EXCURSION * (abs(point.f) + abs(start.f))
        return self._scale.is_inherited or is_far or is_high

    def forget(self) -> None:
        """Drop the scale and the intervals, which a jump or a kink beside a survey may have set."""
        self._scale.forget()
        self.survey_anew()

    def return_to_forward_differences(self) -> bool:
        """Central differences straddle a kink from much farther away. Return whether any were."""
        apt = [
            each.differences
            for each in self.functions
            if each.differences
            and each.function.scheme == "2-point"
            and not np.any(each.noise.level)
        ]
        was_central = not all(each.is_coarse for each in apt)
        for differences in apt:
            differences.scheme, differences.conjugate = "2-point", None
            differences.forget()
        return was_central

    def _is_survey_dear(self, point: Point) -> bool:
        """Tell whether a survey of each axis would outweigh a short run with no need of it."""
        return point.x.size > ALWAYS_AFFORDABLE and all(
            each.differences.count < ALWAYS_AFFORDABLE
            and not (each.differences.is_fitted or np.any(each.noise.level))
            and each.function.precision == EPS
            for each in self.functions
            if each.differences
        )
