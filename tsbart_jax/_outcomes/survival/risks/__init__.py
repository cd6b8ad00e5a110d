"""Risks within a horizon, and how well they are calibrated."""
