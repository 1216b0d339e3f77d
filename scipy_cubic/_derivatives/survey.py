"""Finds a good difference interval on each of some lines through x. That is called a survey.

On a good interval the function is close to a parabola, and yet changes by far more than its noise.
Two intervals are compared, as in Gill, Murray, Saunders and Wright (1983) and in Shi, Xie, Xuan and
Nocedal (2022). The disagreement of their parabolas estimates the third and fourth derivatives, and
so the distance over which a parabola holds, which becomes the variable's scale.

`Surveyor` chooses intervals for slopes, and `CurvatureSurveyor` longer ones for second derivatives.
Each has its rule in `_wanted`.

An error in the slopes along the axes can cost the condition number times as much in f as one along
conjugate lines. In a narrow valley every axis climbs the sides, so its interval must be short. Only
a line along the floor allows an interval long enough for the slope to exceed the noise.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._linalg.vectors import EPS, Array
from .._problem.box import Box
from .lines import WIDER, Lines

# A change of this many standard deviations is well resolved.
_SIGNAL = 100.0
_MOST_GROWTH = 100.0
_MAX_ROUNDS = 10
# Empirical: a second difference of this many spans enough of a jagged function's pieces.
_CURVATURE_SIGNAL = 800.0
# The shares of its interval below which a rough line, and a smooth one, is sampled again.
_SHORTER, _FAR_SHORTER = 0.4, 0.02
# How much more a parabola's slope errs with both points on one side.
_ONE_SIDED = 3.5
# Empirical: lines are conjugate enough, at any noise, if the Hessian along them has no eigenvalue
# smaller than this once it is scaled to a unit diagonal.
_CONJUGATE = 0.3
# The most by which a new line's interval is lengthened for its low curvature.
_MOST_STRETCH = 30.0
# Empirical: a line is beside a bound if it has less room than this share of its interval.
_LEAST_ROOM = 0.03


class Survey(NamedTuple):
    """What was found on each line.

    The fields from `slopes` to `misfits` have a column for each of the function's values.

    Attributes
    ----------
    intervals
        The interval h at which the line was sampled.
    lengths
        The distance over which the function stays near a parabola, and NaN if it never changes.
    shares
        Its noise, relative to its change over that distance.
    slopes, curvatures
        The first and second derivatives along the line.
    terms
        The sizes of the Taylor terms of orders 1 to 4 at h, along the last axis.
    errors, misfits
        The error of a slope at h, and the relative error of a curvature.
    is_truncated
        Whether a central difference has a truncation error well above the noise. The slope then
        needs four points to be as good as `errors` says.
    offsets, changes
        The samples at h, as `Lines.pairs` returns them. The lines are on their second axis.
    """

    intervals: Array
    lengths: Array
    shares: Array
    slopes: Array
    curvatures: Array
    terms: Array
    errors: Array
    misfits: Array
    is_truncated: Array
    offsets: Array
    changes: Array

    def on(self, which: Array) -> "Survey":
        return Survey(*(each[which] for each in self[:-2]), *(each[:, which] for each in self[-2:]))

    def distances(self, size: Array) -> tuple[Array, Array]:
        """Return two distances on each line at which some value has changed by its `size`.

        The first is for the linear term alone, and the second for the higher terms. A `size` near
        zero would give distances near zero. So it is raised to the least change that any line shows
        over its length, and to the most that minimizing along one line could gain.
        """
        rise = self.terms[..., 0]
        bend = self.terms[..., 1]
        reach = (self.lengths / self.intervals)[:, None]
        effects = np.where(rise + bend > 0, (rise + bend * reach) * reach, np.nan)
        gains = np.minimum(rise / bend * rise / 4, effects)
        size = np.fmax(size, np.fmax(np.fmin.reduce(effects), np.fmax.reduce(gains)))
        return _distances(self.intervals, self.terms, size)


class Surveyor:
    """Surveys a function whose values have the given `noise` and `size`.

    `guess` has a first estimate of `Survey.lengths`, and `precision` is the machine epsilon.
    """

    # A smooth line is sampled again only if it wants a multiple of its interval beyond these.
    _tolerated = _FAR_SHORTER, 3.0

    def __init__(
        self, lines: Lines, guess: Array, noise: Array, size: Array, precision: float
    ) -> None:
        self._lines = lines
        self._pooled = lines.function.pooled
        self._noise = self._pooled(noise)
        self._precision = precision
        self._size = self._pooled(size)
        # The survey is exacting if its intervals will be used to difference the function.
        self._is_exacting = lines.function.scheme is not None
        self._guess = guess[:, None]
        self._ceiling = np.maximum(lines.ceiling, guess)[:, None]
        self._magnitude = lines.extent(np.abs(lines.x))[:, None]
        self._shortest = lines.extent(np.spacing(np.abs(lines.x)) + 1e-300) * 16
        if not lines.are_axes:
            # Rounding takes a move off a line that mixes variables, and up a valley's sides.
            self._shortest = np.maximum(self._shortest, EPS ** (2 / 3) * guess)
        # The shortest distance, in any round so far, at which a line was seen to leave its
        # parabola.
        self._roughest = np.full((lines.count, 1), np.inf)
        # A floor for the slopes. Along a line that moves several variables, a constraint's slope
        # may cancel by chance, and the constraint would then seem to need a far longer interval.
        self.least_slopes = np.zeros((lines.count, 1))

    def run(self, intervals: Array | None) -> Survey:
        """Sample each line, from `intervals` if given, until its interval suits what it shows."""
        lines = self._lines
        share = np.fmin(np.fmax.reduce(self._noise / self._size, initial=0.0), 1e-5)
        usual = 3 * max(share, self._precision / 4) ** (1 / 3) * self._guess[:, 0]
        intervals = usual if intervals is None else intervals
        longest = longest_intervals(lines, self._ceiling[:, 0])
        intervals = np.minimum(np.maximum(intervals, self._shortest), longest)
        which = np.arange(lines.count)
        survey, wanted = self._round(which, intervals)
        for _ in range(_MAX_ROUNDS):
            wanted = np.minimum(np.maximum(wanted, self._shortest[which]), longest[which])
            ratios = wanted / survey.intervals[which]
            is_rough = ~(survey.intervals[which] <= 0.1 * self._roughest[which, 0])
            least, most = self._tolerated
            is_off = (ratios > most) | (ratios < np.where(is_rough, _SHORTER, least))
            if not is_off.any():
                break
            which = which[is_off]
            part, wanted = self._round(which, wanted[is_off])
            # If a line changed at the last interval and not at this one, its values are coarsely
            # rounded. The earlier result is then kept.
            is_kept = part.terms.any(axis=(1, 2)) | ~(survey.lengths[which] > 0)
            part = part.on(is_kept)
            which = which[is_kept]
            wanted = wanted[is_kept]
            for whole, new in zip(survey[:-2], part[:-2], strict=True):
                whole[which] = new
            survey.offsets[:, which] = part.offsets
            survey.changes[:, which] = part.changes
        else:
            survey.lengths[which] = np.nan
        # Some functions are near a parabola on no interval, such as x³ at zero. Their intervals
        # shrink in every round, so the length is dropped and the usual interval is restored.
        is_void = ~(survey.lengths > 1e-6 * survey.intervals)
        survey.lengths[is_void] = np.nan
        survey.intervals[is_void] = np.maximum(survey.intervals, np.minimum(usual, longest))[
            is_void
        ]
        return survey

    def _round(self, which: Array, intervals: Array) -> tuple[Survey, Array]:
        """Sample the lines `which` at `intervals`. Return the findings and better intervals."""
        lines = self._lines
        h = intervals[:, None]
        magnitude = self._magnitude[which]
        found = lines.parabolas(which, intervals, self._noise)
        slopes, thirds, curvatures, misfits = map(self._pooled, found[:4])
        # `rise`, `bend`, `odd` and `even` are the Taylor terms of orders 1 to 4 at h. The last two
        # count only as far as they exceed the noise.
        rise = np.maximum(np.abs(slopes), self._pooled(self.least_slopes[which])) * h
        bend = np.abs(curvatures) * h * h / 2
        noise = (
            self._noise + self._precision * (rise + 2 * bend) * np.maximum(magnitude / h, 1.0) / 2
        )
        is_centred = found.is_centred[:, None]
        noise = noise * np.where(is_centred, 1.0, _ONE_SIDED)
        odd = np.maximum(np.abs(thirds) * h - noise, 0.0)
        even = np.maximum(np.abs(misfits) * h * h / 8 - 2 * noise, 0.0) * is_centred
        is_finite = np.isfinite(slopes + misfits).all(axis=1, keepdims=True)

        # The distance at which the third or the fourth term catches up with the first two.
        smooth = np.fmin(
            np.maximum(bend / odd / 3, np.sqrt(rise / odd / 6)),
            np.maximum(np.sqrt(bend / even / 12), np.cbrt(rise / even / 24)),
        )
        smooth = np.where(
            is_finite, h * np.fmin.reduce(smooth, axis=1, keepdims=True, initial=np.inf), h
        )

        is_seen = rise + bend > 0
        terms = np.stack([rise, bend, odd, even], axis=-1)
        # The length is the guess, raised if the function changes too little over it, and then cut
        # to the distance over which a parabola holds.
        least = np.minimum(*_distances(intervals, terms, np.maximum(self._size, 1e6 * self._noise)))
        lengths = np.maximum(self._guess[which], np.minimum(least[:, None], self._ceiling[which]))
        lengths = np.fmin(np.fmin(lengths, smooth), self._roughest[which])
        lengths = np.maximum(lengths, np.minimum(h, 1e3 * self._shortest[which, None]))

        effects = (rise + bend * (lengths / h)) * (lengths / h)
        shares = np.where(is_seen, self._noise / effects, 0.0).max(
            axis=1, keepdims=True, initial=0.0
        )
        shares = np.fmin(
            np.fmax(shares, self._precision * np.maximum(magnitude / lengths, 1.0) / 4), 1.0
        )
        faintest = np.where(is_seen, self._noise / (rise + bend), 0.0).max(
            axis=1, keepdims=True, initial=0.0
        )
        wanted = self._wanted(h, lengths, shares, faintest, bend)
        is_seen = is_seen.any(axis=1, keepdims=True)
        # A line on which the objective did not change needs a longer interval.
        if lines.is_objective:  # For a constraint, it is normal to ignore most variables.
            wanted = np.where(is_seen, wanted, np.inf)
        # Limit the growth of the interval in one round. The limit is larger where even a parabola
        # just below the noise would, after that growth, be only a millionth of the function's size.
        growth = np.sqrt(1e-6 * self._size / (rise + bend + self._noise))
        growth = np.clip(
            np.fmin.reduce(growth, axis=1, keepdims=True, initial=np.inf), _MOST_GROWTH, 1e4
        )
        if not self._is_exacting:
            is_known = (faintest < 1e-5) & is_seen | (
                10 * self._guess[which] >= self._ceiling[which]
            )
            growth = np.where(is_known, 1.0, growth)
            # A shorter interval could only mistake noise for the end of a parabola that holds here.
            wanted = np.where(lengths > 10 * h, np.fmax(wanted, h), wanted)
        wanted = np.where(is_finite, np.minimum(wanted, growth * h), h / 30)
        # A far shorter interval may lose the higher terms in the noise, so their finding is kept.
        is_lasting = (smooth < 10 * h) | (wanted < _FAR_SHORTER * h)
        self._roughest[which] = np.fmin(self._roughest[which], np.where(is_lasting, smooth, np.inf))
        survey = Survey(
            intervals.copy(),
            np.where(is_seen & is_finite, lengths, np.nan)[:, 0],
            shares[:, 0],
            found.slopes,
            found.curvatures,
            terms,
            (noise + np.minimum(odd / 4, 2 * noise) + odd * np.fmin(10 * h / lengths, 0.01))
            / h
            * (lines.is_objective | (rise + bend > 0)),
            (noise + even) / bend,
            (odd > 8 * noise).any(axis=1),
            *found.near,
        )
        return survey, wanted[:, 0]

    def _wanted(
        self, h: Array, lengths: Array, shares: Array, faintest: Array, bend: Array
    ) -> Array:
        """A central difference is best at about ``length * cbrt(share)``.

        The interval must also be long enough for the `faintest` value to change by `_SIGNAL` times
        its noise.
        """
        best = 3 * lengths * np.cbrt(shares) * (shares < 1e-3)
        return np.fmax(best, h * np.sqrt(_SIGNAL * faintest))


class CurvatureSurveyor(Surveyor):
    """Surveys one function at a minimizer, where a standard error has the second difference `unit`.

    No second difference is left below `least`, or is lost in errors of the deviation `noise`.
    """

    _tolerated = _SHORTER, 1.5

    def __init__(self, lines: Lines, guess: Array, noise: float, unit: float, least: float) -> None:
        size, precision = np.maximum(np.abs(lines.value), unit), lines.function.precision
        super().__init__(lines, guess, np.array([noise]), size, precision)
        self._is_exacting, self._unit = True, unit
        self._least = max(least, _CURVATURE_SIGNAL * noise)
        self._usual = 2 * guess * np.fmin(np.fmax(noise / size, precision), 1e-8) ** 0.25

    def run_from(self, curvatures: Array) -> Survey:
        """Start from guesses of the second derivatives, which may be NaN."""
        widest = np.sqrt(max(self._unit, self._least) / np.abs(curvatures))
        return self.run(np.fmin(widest, self._usual))

    def _wanted(
        self, h: Array, lengths: Array, shares: Array, faintest: Array, bend: Array
    ) -> Array:
        """A second difference is best at about ``length * share ** (1 / 4)``.

        Beyond one standard error, the shape of the function is of no interest.
        """
        shortest, longest = (h * np.sqrt(each / bend / 2) for each in (self._least, self._unit))
        return np.fmax(np.fmin(2 * lengths * shares**0.25, longest), shortest)


def longest_intervals(lines: Lines, ceiling: Array) -> Array:
    return np.minimum(ceiling / 4, lines.room.max(axis=0) / (2 * WIDER))


def _distances(intervals: Array, terms: Array, size: Array) -> tuple[Array, Array]:
    ratios = (np.where(size > 0, size, np.inf)[:, None] / terms) ** (1 / np.arange(1.0, 5))
    least = np.fmin.reduce(ratios, axis=1, initial=np.inf)
    return intervals * least[:, 0], intervals * least[:, 1:].min(axis=1)


class ConjugateLines:
    """`vectors` has a direction in each row. `dual` maps their slopes to the gradient."""

    def __init__(self, vectors: Array, dual: Array, intervals: Array, box: Box | None) -> None:
        self.vectors = vectors
        self.dual = dual
        self.intervals = intervals
        self._box = box
        self.rows = sparse.csr_array(vectors)
        self._is_mixed = np.count_nonzero(vectors, axis=0) > 1

    def fit_at(self, x: Array) -> bool:
        """Tell whether no bound holds a variable that the lines mix with others."""
        box = self._box
        return box is None or bool(box.is_inside(x)[self._is_mixed].all())


def conjugated(
    lines: Lines, old: ConjugateLines | None, survey: Survey, hessian: Array, box: Box | None
) -> ConjugateLines | None:
    """Return the eigenvectors of the scaled `hessian` as new lines, or None to keep the old.

    `hessian` has the second derivatives along the present `lines`. Those are kept if they are
    nearly conjugate, or if its least eigenvalue is well above its error.
    """
    misfits = survey.misfits[:, 0]
    is_longest = survey.intervals > 0.3 * longest_intervals(lines, lines.ceiling)
    room = lines.room.min(axis=0) / survey.intervals
    # Mixing two lines that lie beside bounds would leave no room on either side.
    may_turn = (room >= _LEAST_ROOM) | (
        (room > 0) & (room == room.max(where=room < _LEAST_ROOM, initial=0.0))
    )
    # Leave out a line whose curvature is lost in the noise even at its longest interval.
    may_turn &= (misfits < np.inf) & ~(is_longest & (misfits > 0.1))
    # Also leave out one that is hardly a parabola at all, as x³ at zero. It would spoil the others.
    bends = np.abs(hessian.diagonal()) * survey.lengths**2
    which = np.flatnonzero(may_turn & ~(bends < EPS * np.fmax.reduce(bends)))
    if which.size < 2:
        return None
    sizes = np.sqrt(np.abs(hessian.diagonal()[which]))
    values, turn = np.linalg.eigh(hessian[np.ix_(which, which)] / sizes / sizes[:, None])
    if np.abs(values).min() >= min(_CONJUGATE, 50 * math.sqrt(which.size) * misfits[which].max()):
        return None
    vectors = old.vectors.copy() if old else np.eye(lines.x.size)[lines.directions]
    dual = (old.dual if old else vectors.T).copy()
    vectors[which] = turn.T / sizes @ vectors[which]
    dual[:, which] = dual[:, which] * sizes @ turn
    intervals = survey.intervals.copy()
    stretch = np.minimum(np.abs(values) ** -0.5, _MOST_STRETCH)
    intervals[which] = np.median(intervals[which] * sizes) * stretch
    return ConjugateLines(vectors, dual, intervals, box)
