"""The commands. They only parse arguments and call."""
