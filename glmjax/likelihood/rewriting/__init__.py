"""Evaluates a traced log-density as its author meant it, where floating point would lose digits."""
