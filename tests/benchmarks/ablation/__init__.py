"""Records how our own runs end, so that two versions of the code can be compared.

::

    python -m tests.benchmarks.ablation record before.json        # then change the code
    python -m tests.benchmarks.ablation record after.json
    python -m tests.benchmarks.ablation compare before.json after.json
    python -m tests.benchmarks.ablation rules                     # turns each rule off in turn
    python -m tests.benchmarks.ablation rules doubling "less shift"

Runs are limited by calls and not by time, so a record repeats bit for bit on one machine. A change
in the last digit of x0 turns about one verdict in a hundred, so each problem runs from several
nudged starts (``--starts``). A difference within the range of those totals is luck.
"""
