"""Decide how to look for the structure of a Hessian that is given by products only.

There are three ways, from the cheapest up: `guess_pattern` extends what a few columns show, `sieve`
finds any sparse pattern in a few times √n products, and dense recovery reads all n columns. A
*recovery* reads the entries of a pattern, and is verified by one random product. The next guess
reads columns in which that test failed, and adds to the pattern. So a first guess that was
incomplete and a pattern that grows from point to point are mended alike.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from . import costs
from .colouring import colouring_work
from .inspection import Inspector
from .pattern_guess import SAMPLE_SIZE, guess_pattern
from .sieve import can_sieve, sieve, sieve_products
from .sparsity import Pattern, entry_limit, symmetric_pattern
from .structure import Probe, SparseStructure, Structure, dense_structure
from .vectors import Array

_Matrix: TypeAlias = sparse.csr_array | Array

# Empirical limits on the work of a whole run.
_LARGEST_DENSE = 2000
_MOST_GUESSES = 20
_MOST_GUESSES_IN_A_ROW = 4
_MOST_SIEVES = 3
_MOST_UNEXPLAINED_FAILURES = 3
# What a recovery is expected to take before the pattern is known.
_TYPICAL_RECOVERY = 8
_GUESS_PRODUCTS = SAMPLE_SIZE + _TYPICAL_RECOVERY


class _Stage(NamedTuple):
    """A piece of work. Running it returns a verified Hessian, or else chooses the next stage."""

    expected_products: float
    run: Callable[[Inspector], _Matrix | None]


_GIVEN_UP = _Stage(math.inf, lambda inspector: None)


class Discovery:
    """Find, verify and remember the structure of the Hessians of one run.

    `precision` is the relative error of one product. `known` tells whether the last call of
    `hessian` succeeded, so that the next one starts with a plain recovery. A `suggested` pattern is
    tried before any other.
    """

    def __init__(
        self, n: int, precision: float, rng: np.random.Generator, suggested: Pattern | None = None
    ) -> None:
        self._n = n
        self._precision = precision
        self._rng = rng
        self._pattern = self._no_entries()
        self._guesses = self._guesses_in_a_row = self._sieves = self._unexplained = 0
        self._sieve_is_promising = True
        self.known = False
        is_small = n <= 2 * _GUESS_PRODUCTS
        self._stage = self._dense_stage() if is_small else self._guess_stage(np.arange(n))
        if suggested is not None and not is_small:
            self._stage = self._sparse_stage(suggested)

    @property
    def pattern(self) -> Pattern | None:
        """The entries of a sparse Hessian, once they are `known`."""
        return self._pattern if self.known and self._pattern.nnz else None

    @property
    def expected_products(self) -> float:
        """The products that the next call of `hessian` is expected to take; inf after giving up."""
        return self._stage.expected_products

    def hessian(self, probe: Probe) -> _Matrix | None:
        """Return the verified Hessian, or None after a few times the expected products."""
        inspector = Inspector(probe, self._n, self._precision, self._rng)
        allowance = 3 * (self.expected_products + _GUESS_PRODUCTS)
        unexplained = self._unexplained
        while self._stage is not _GIVEN_UP and self.expected_products <= allowance:
            allowance -= self.expected_products
            hessian = self._stage.run(inspector)
            self.known = hessian is not None
            if self.known or self._unexplained > unexplained:
                return hessian
        return None

    def _guess_stage(self, suspects: Array, failed: _Stage | None = None) -> _Stage:
        """Guess from some of the columns `suspects`, in which the recovery `failed` went wrong."""

        def run(inspector: Inspector) -> None:
            pattern, length = guess_pattern(inspector, suspects, self._pattern)
            self._guesses += 1
            self._guesses_in_a_row += 1
            self._sieve_is_promising = can_sieve(self._n, suspects.size, length)
            if pattern is None:
                self._stage = self._sieve_stage()
            elif failed and not (pattern > self._pattern).nnz:
                self._stage = failed if self._forgives() else self._dense_stage()
            else:
                self._stage = self._sparse_stage(pattern)

        if self._guesses == _MOST_GUESSES or self._guesses_in_a_row == _MOST_GUESSES_IN_A_ROW:
            return self._sieve_stage()
        return _Stage(_GUESS_PRODUCTS, run)

    def _sieve_stage(self) -> _Stage:
        def run(inspector: Inspector) -> None:
            pattern = sieve(inspector)
            self._sieves += 1
            self._stage = self._dense_stage() if pattern is None else self._sparse_stage(pattern)

        products = sieve_products(self._n) + _TYPICAL_RECOVERY
        if not self._sieve_is_promising or self._sieves == _MOST_SIEVES or 2 * products > self._n:
            return self._dense_stage()
        return _Stage(products, run)

    def _sparse_stage(self, new_entries: Pattern) -> _Stage:
        """Recover with the entries known so far and the new ones."""
        self._pattern = symmetric_pattern(self._pattern + new_entries)
        if self._pattern.nnz > entry_limit(self._n):
            return self._dense_stage()

        def coloured() -> _Stage:
            structure = SparseStructure(self._pattern)
            if 2 * structure.products > self._n:
                return self._dense_stage()
            return self._recovery_stage(structure, self._guess_stage)

        def run(inspector: Inspector) -> None:
            self._stage = coloured()

        # Colouring long rows can take more time than all the products so far. It then becomes a
        # stage of its own, with its work counted in products, which the caller may put off.
        products = colouring_work(self._pattern) / costs.user_product(self._n)
        if products <= max(self.expected_products, _GUESS_PRODUCTS):
            return coloured()
        is_dense_cheaper = self._n <= min(products, _LARGEST_DENSE)
        return self._dense_stage() if is_dense_cheaper else _Stage(products, run)

    def _dense_stage(self) -> _Stage:
        self._pattern = self._no_entries()
        if self._n > _LARGEST_DENSE:
            return _GIVEN_UP
        return self._recovery_stage(
            dense_structure(self._n),
            lambda wrong_rows, failed: failed if self._forgives() else _GIVEN_UP,
        )

    def _recovery_stage(
        self, structure: Structure, after_failure: Callable[[Array, _Stage], _Stage]
    ) -> _Stage:
        def run(inspector: Inspector) -> _Matrix | None:
            hessian = structure.recover(inspector.probe)
            wrong_rows = inspector.wrong_rows(hessian)
            # The tests allow a thousand times the precision.
            self._precision = max(self._precision, inspector.asymmetry / 30)
            if wrong_rows.size:
                self._stage = after_failure(wrong_rows, self._stage)
                return None
            self._guesses_in_a_row = self._unexplained = 0
            return hessian

        return _Stage(structure.products + 1, run)

    def _forgives(self) -> bool:
        """Count a failed test that no missing entry explains, and tell whether to try again.

        The cause may be noise, of which the next point may have less.
        """
        self._unexplained += 1
        return self._unexplained < _MOST_UNEXPLAINED_FAILURES

    def _no_entries(self) -> Pattern:
        return Pattern((self._n, self._n), dtype=bool)
