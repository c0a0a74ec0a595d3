"""What kind of function a log-density is. The shortcuts of a fit rest on this."""
