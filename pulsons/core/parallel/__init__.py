"""Sharing a run among ranks and threads, within the machine's limits."""
