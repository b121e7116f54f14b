"""Sockets, keys and HTTP, for the service and for all that talks to it."""
