"""A simulation study draws, analyses and summarises many replicates."""
