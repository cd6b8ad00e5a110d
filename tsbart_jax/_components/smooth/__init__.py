"""A smooth term in each column, beside the trees: lines and bends with a horseshoe prior."""
