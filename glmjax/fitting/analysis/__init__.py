"""What is asked of a finished fit: tests of terms and hypotheses, functions of the coefficients, and effects."""
