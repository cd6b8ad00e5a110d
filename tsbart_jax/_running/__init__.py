"""Lanes, devices, chunks and progress, for any likelihood."""
