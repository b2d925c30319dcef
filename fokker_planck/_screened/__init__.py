"""Screened noise: a normal law on the way in, finite elements for the encounter, and free flight after it."""
