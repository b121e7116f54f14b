"""The veto on repeating sources: a multi-target tracker, or GRAND's cone.

The words are those of radar tracking, and docs/concepts/veto.md gives the equations.

- A *source* is a transmitter, and a *track* is what the veto believes about it.
- A *seed* is a track of a single event.
- A *gate* is the region about a track's prediction inside which an event may belong to it.
- *Clutter* is the events that no track explains. It can fall inside a gate by chance.
"""
