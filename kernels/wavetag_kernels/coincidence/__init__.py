"""From single antennas' hits to events: merge in time, link through the layout, find fronts."""
