"""Traces a study's functions, and runs them over chunks of replicates on all devices and processes."""
