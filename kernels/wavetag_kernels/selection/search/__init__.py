"""The search for fronts among hits that may not belong to them. Read the modules in this order:

- `pool`: the hits that no front has taken yet.
- `model`: the front through some of them.
- `odds`: whether each hit belongs to that front.
- `growth`: how hits join it and leave it, round by round.
- `quartets`: the few hits that it starts from.
- `doubt`: whether chance made it, and whether other hits would have served as well.
- `contest`: the best of the fronts that grow.
- `fronts`: the search itself, for event packets and for the event builder.
"""
