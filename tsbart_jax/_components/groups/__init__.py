"""Random effects: a smooth curve for each group. In survival, a frailty."""
