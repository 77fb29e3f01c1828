"""The matrix on disk: the format of one entry, and the cache folder that holds many."""
