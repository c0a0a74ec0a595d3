"""A family, and what its log-density implies: derivatives, expectations, sampling."""
