"""Find a general sparse pattern from a few times √n products.

A product with the columns of one residue class shows the rows that have an entry in that class.
Two coprime moduli above √n fix a column by its residues, so a row with k entries has k² candidates.
Symmetry and further moduli strike out the false ones. Any that remain cost colours, not accuracy.
"""

import math
from collections.abc import Iterator

import numpy as np

from .inspection import Inspector
from .sparsity import Pattern, entry_limit, pattern_of_entries, row_indices, row_lengths
from .vectors import Array

_MOST_MODULI = 5
# Empirical: with fewer false entries than this, another modulus saves less than it costs.
_TOLERATED_EXCESS = 1.05
_CANDIDATES_AT_ONCE = 500_000


def sieve_products(n: int) -> int:
    """Return the number of products that `sieve` typically takes."""
    return sum(_moduli(n)[:3])


def can_sieve(n: int, rows: int, row_length: float) -> bool:
    """Tell whether that many rows of that length leave most classes empty, and few candidates."""
    return row_length <= 0.75 * math.sqrt(n) and rows * row_length**2 <= _candidate_limit(n)


def sieve(inspector: Inspector) -> Pattern | None:
    """Return a superset of the upper triangle's nonzeros, or None if there are too many."""
    n = inspector.n
    hits: list[Pattern] = []
    for modulus in _moduli(n):
        latest = _classes_hit(inspector, modulus)
        if latest is None:
            return None
        hits.append(latest)
        if len(hits) == 1:
            continue
        if len(hits) == 2:
            entries = _common_entries(*hits)
            if entries is None:
                return None
            rows, columns = entries
        else:
            rows, columns = _consistent(rows, columns, latest)
        true_entries_at_least = max(each.nnz for each in hits)
        if 2 * rows.size + n <= _TOLERATED_EXCESS * max(true_entries_at_least, n):
            break
    return pattern_of_entries(rows, columns, (n, n))


def _candidate_limit(n: int) -> int:
    return 10 * entry_limit(n)


def _moduli(n: int) -> list[int]:
    """Return pairwise coprime numbers just above √n."""
    moduli: list[int] = []
    candidate = math.isqrt(n)
    while len(moduli) < _MOST_MODULI:
        candidate += 1
        if math.gcd(candidate, math.prod(moduli)) == 1:
            moduli.append(candidate)
    return moduli


def _classes_hit(inspector: Inspector, modulus: int) -> Pattern | None:
    """Return, for each row, the residues of its columns, unless that is too much to go on with."""
    n = inspector.n
    # Random weights keep the entries of a class from cancelling.
    weights = inspector.rng.uniform(0.5, 1.0, n)

    def class_vectors() -> Iterator[Array]:
        for residue in range(modulus):
            vector = np.zeros(n)
            vector[residue::modulus] = weights[residue::modulus]
            yield vector

    supports, total = [], 0
    for support in inspector.supports(class_vectors()):
        supports.append(support)
        total += support.size
        if total > entry_limit(n):
            return None
    residues = np.repeat(np.arange(modulus), [support.size for support in supports])
    hits = pattern_of_entries(np.concatenate(supports), residues, (n, modulus))
    return hits if np.sum(row_lengths(hits) ** 2.0) <= _candidate_limit(n) else None


def _common_entries(first: Pattern, second: Pattern) -> tuple[Array, Array] | None:
    """Return the entries above the diagonal that both moduli allow, unless there are too many."""
    (n, p), q = first.shape, second.shape[1]
    column_with_residues = np.full((p, q), -1)
    column_with_residues[np.arange(n) % p, np.arange(n) % q] = np.arange(n)

    first_rows = row_indices(first)
    candidates = np.cumsum(row_lengths(second)[first_rows], dtype=np.int64)
    cuts = np.flatnonzero(np.diff(candidates // _CANDIDATES_AT_ONCE)) + 1
    found, total = [], 0
    for rows, residues in zip(
        np.split(first_rows, cuts), np.split(first.indices, cuts), strict=True
    ):
        partners = second[rows]
        repeats = row_lengths(partners)
        rows = np.repeat(rows, repeats)
        columns = column_with_residues[np.repeat(residues, repeats), partners.indices]
        upper = columns > rows
        found.append(_consistent(*_consistent(rows[upper], columns[upper], first), second))
        total += found[-1][0].size
        if 2 * total > entry_limit(n):
            return None
    all_rows, all_columns = zip(*found, strict=True)
    return np.concatenate(all_rows), np.concatenate(all_columns)


def _consistent(rows: Array, columns: Array, hits: Pattern) -> tuple[Array, Array]:
    """Keep the entries that `hits` allows both as they are and mirrored."""
    for _ in range(2):
        if rows.size:
            allowed = np.ravel(hits[columns, rows % hits.shape[1]])
            columns, rows = rows[allowed], columns[allowed]
    return rows, columns
