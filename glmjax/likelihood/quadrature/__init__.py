"""Sums and integrals against a distribution, each with an estimate of its error."""
