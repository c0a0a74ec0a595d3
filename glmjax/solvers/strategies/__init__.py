"""The paths from a problem to its maximum.

The `fast` path runs the loop once, and either verifies a maximum or gives up. The `robust` path takes over from there,
and can reach any status. The `selecting` path is for a penalty that sets coefficients to zero.
"""
