"""Tables, layouts and recordings."""
