"""A StopIteration from the user's functions is theirs, like any other exception."""

import itertools

import pytest
from scipy.optimize import minimize, rosen

from scipy_cubic import arc


@pytest.mark.parametrize("constraints", [(), {"type": "ineq", "fun": lambda x: 1 - x @ x}])
@pytest.mark.parametrize("call", range(12))
@pytest.mark.parametrize("workers", [None, map])
def test_it_passes_through_differences_unchanged(call, constraints, workers):
    error, calls = StopIteration("mine"), itertools.count()

    def fun(x):
        if next(calls) == call:
            raise error
        return rosen(x)

    with pytest.raises(StopIteration) as caught:
        minimize(
            fun, [-1.2, 1.0], constraints=constraints, method=arc, options={"workers": workers}
        )
    assert caught.value is error
