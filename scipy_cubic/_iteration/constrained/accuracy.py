"""The tolerances of constrained runs."""

# The relative change of x that may explain a violation at a solution.
FEASIBLE = 1e-12
# The share of the forces that cancel in the Lagrangian's gradient that may be left of them: as
# desired, and as acceptable once no step improves on it.
REACH, ACCEPTABLE = 1e-10, 1e-8
# Over a step this short, relative to x, the quadratic model is trusted more than the values.
LOCAL = 1e-3
# A residual is noise up to this many standard deviations of the differences. It holds the errors of
# two gradients, this one and the one that steered the last step, and the largest of many counts.
DEVIATIONS = 6.0
