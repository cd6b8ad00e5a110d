"""What users are given: curves, tables and plots."""
