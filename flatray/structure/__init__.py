"""Indices, memory layouts and plans: host integers only, computed once and cached."""
