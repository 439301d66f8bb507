"""Flat arrays and their operations: plans from `flatray.structure`, run on a backend."""
