"""Reading a run file and checking it, up to the objects that the Python calls take."""
