"""Gathers from a fit the plain values that `glmjax.display` lays out and draws."""
