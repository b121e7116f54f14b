"""Tables that users made, from their text to hits, layouts and truths."""
