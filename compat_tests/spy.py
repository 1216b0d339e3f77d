from scipy_cubic import arc


class Spy:
    """Runs `arc` and keeps its results, for callers that would hide a failure or never call it."""

    def __init__(self):
        self.results = []

    def __call__(self, *args, **kwargs):
        self.results.append(arc(*args, **kwargs))
        return self.results[-1]

    def assert_all_succeeded(self):
        assert self.results
        assert [each.message for each in self.results if not each.success] == []
