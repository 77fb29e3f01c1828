"""The matrix in memory: its tiled layout, and the threaded vector kernels that multiply by it."""
