"""The commands: `reading` a run file, `running` it, and `reporting` on it."""
