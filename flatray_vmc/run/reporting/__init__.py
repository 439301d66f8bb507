"""What a run prints, tabulates and draws."""
