"""Simulation studies: draw, analyse and summarise many replicates."""
