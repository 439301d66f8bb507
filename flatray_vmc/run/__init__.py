"""Run files, run directories and the commands that work on them."""
