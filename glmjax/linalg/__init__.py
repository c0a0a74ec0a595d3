"""The linear algebra of regression: designs, information matrices, least squares and bases."""
