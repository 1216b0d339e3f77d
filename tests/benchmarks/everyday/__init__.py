"""Problems as people write them, at default options, beside the method that they would have used.

::

    python -m tests.benchmarks.everyday              # all; writes docs/benchmarks/everyday.rst
    python -m tests.benchmarks.everyday svm gamma    # only these

Every third name in alphabetical order is set aside: nothing is tuned on those.
"""
