"""What tells a shower from background: wrong hits, and sources that repeat."""
