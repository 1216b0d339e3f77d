"""SciPy's own installed tests, with `arc` in place of the methods that it replaces."""
