"""Sockets, signals and processes: the running service and its peers."""
