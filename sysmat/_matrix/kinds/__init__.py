"""The kinds of matrix. Each is a `Model` of how it is stored, and a `Built` that multiplies."""
