"""Lays out text and HTML and draws plots, from plain values. It knows nothing of fits or studies."""
