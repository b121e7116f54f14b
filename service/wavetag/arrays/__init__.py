"""The bare fit on a caller's arrays. Nothing here loads ZeroMQ or the command line."""
