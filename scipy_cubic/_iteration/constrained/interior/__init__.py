"""The primal-dual interior-point method.

`steps` is the stage that the driver sees. It starts from an iterate of `start`, and follows a
`path`. One step of a path takes the Newton system of `linearization`, makes it convex by a
`shift`, lets `centring` choose a direction, and takes a length from `search`.
"""
