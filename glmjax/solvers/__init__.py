"""The one loop, its step rules, start values, and the existence of the maximum."""
