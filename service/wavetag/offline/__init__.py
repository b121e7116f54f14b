"""Tagging files and tables, with the service's own stages."""
