"""
The matching methods. Private: import them from `dkomatch`.

Importing a method's module registers it, and `compare` lists the methods in this order.
"""

# ruff: noqa: I001
from dkomatch.matchers import (  # noqa: F401
    dual_kernel,
    convex,
    auto,
    fourier_ratio,
    pypher,
    tikhonov,
    delta_basis,
    cross_convolution,
    varying,
)
