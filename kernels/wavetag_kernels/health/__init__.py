"""The detector's health, from its events alone: which antennas work, and whether fronts fit.

Events are counted in beats of about a second. After each, evidence for every kind of fault is added
up until it convinces, or falls back to zero (Page's cumulative sum). So a fault has a start.
"""
