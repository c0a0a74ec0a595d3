"""The entry points that fit models, and their result."""
