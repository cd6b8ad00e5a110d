"""Each kind of term in one place: its settings, how it is sampled, kept and predicted from."""
