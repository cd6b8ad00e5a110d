"""What differs between continuous, binary and survival outcomes."""
