"""Users' tables into binned, weighted cells, with every input check."""
