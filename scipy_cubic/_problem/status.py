"""How a run ends. Codes 0 to 3 and 99 mean what they do in SciPy's trust-region methods."""

SUCCESS = 0
LIMIT = 1
NO_PROGRESS = 2
LINEAR_ALGEBRA = 3
UNBOUNDED = 4
INFEASIBLE = 5
BAD_START = 6
CALLBACK = 99


class Stop(Exception):
    """Ends a run from any depth.

    It names the `owner` whose run it ends, so that an inner run lets an outer one's pass.
    """

    def __init__(self, owner: object, status: int, message: str) -> None:
        super().__init__(message)
        self.owner, self.status, self.message = owner, status, message
