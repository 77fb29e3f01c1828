"""What every room needs: compiling, threads, memory, progress, checks, and atomic files."""
