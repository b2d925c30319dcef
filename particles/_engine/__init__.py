"""Advancing a batch of paths: its state, its steps and its events."""
