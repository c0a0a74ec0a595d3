"""Checks of families and derivations, solver races, and simulation studies."""
