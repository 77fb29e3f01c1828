"""Each kind of matrix in memory: its layout, and the threaded vector kernels that multiply."""
