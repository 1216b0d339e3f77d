"""The judge, which says whether a point is a minimizer. `decision.judge` is the way in.

It is handed a `case`, changes nothing, and does not know which steps led to the point. It tests
`optimality`, searches for negative `curvature`, and then lets the `challenge` look for a lower
point. The linear algebra behind these is in `model` and `kkt_model`.
"""
