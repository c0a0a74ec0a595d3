"""The strategies that lead from a problem to its maximum.

The `fast` one runs the loop once, and either verifies a maximum or gives up. The `robust` one takes over from there,
and can reach any status. The `lasso` one is for a penalty that sets coefficients to zero.
"""
