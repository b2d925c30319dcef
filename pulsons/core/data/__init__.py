"""Smooth data: profiles from expressions or samples, and their spectrum."""
