"""What a fitted treatment shows: its effects, as curves and as tables."""
