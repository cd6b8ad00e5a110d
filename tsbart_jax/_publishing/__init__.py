"""What goes from a fit into a paper: explanations, a methods paragraph, and a file to share."""
