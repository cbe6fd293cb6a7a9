"""Elastic-net paths with glmnet's conventions.

`path` walks down λ and screens the columns. At each λ, `proximal` takes Newton steps on a loss from `surfaces` or
`wide`, and `quadratic` finds each step from a `curvature` and its `factor`. `sketch` makes the check of idle columns
cheap. `validation` scores a path on held-out rows.
"""
