"""Carrying out a run: starting, saving, stopping and resuming."""
