"""The score: how much more an event is like a lone shower than like the background around it.

docs/concepts/score.md gives the model.
A *pulse* is an event as the score sees it, and a *neighbour* is
another pulse that could have the same source.
"""
