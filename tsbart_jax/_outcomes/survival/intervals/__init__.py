"""Events that are known only to lie between two visits."""
