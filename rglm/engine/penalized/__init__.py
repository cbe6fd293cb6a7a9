"""Elastic-net paths with glmnet's conventions.

`path` walks down λ and screens the columns. At each λ, `proximal` takes Newton steps on a `surfaces` loss, and
`quadratic` finds each step from a `curvature`. `validation` scores a path on held-out rows.
"""
