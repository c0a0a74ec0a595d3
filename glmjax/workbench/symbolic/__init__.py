"""From a traced log-likelihood to formulas. These modules import SymPy, so `derive` loads them when called."""
