"""What can be read off the traced code of a log-density, and so holds for all data."""
