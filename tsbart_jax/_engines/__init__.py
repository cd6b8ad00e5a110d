"""What runs the passes over the cells: the C++ kernel, or XLA on a CPU or an accelerator."""
