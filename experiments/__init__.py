"""Short scripts that each answer one question. `python -m experiments` runs them all."""
