"""A cheap way to a step, with a dearer model behind it."""

from collections.abc import Callable

from .._regularizers import Regularizer
from .base import Model, Step

# Takes the arguments of `Model.step`, and returns None once it has run out of budget.
Attempt = Callable[[Regularizer, float], Step | None]


class Handover(Model):
    """Takes the steps of `attempt` until it gives up, and then those of the `successor`."""

    def __init__(self, attempt: Attempt, successor: Callable[[], Model]) -> None:
        self._attempt = attempt
        self._make_successor = successor
        self._successor: Model | None = None

    def step(self, term: Regularizer, accuracy: float) -> Step:
        if self._successor is None:
            if step := self._attempt(term, accuracy):
                return step
            del self._attempt  # Its basis may be most of the memory in use.
            self._successor = self._make_successor()
        return self._successor.step(term, accuracy)
