"""The parts of the model, each in one folder with all that is particular to it."""
