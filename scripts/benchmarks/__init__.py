"""The sections of scripts/benchmark.py. Each returns its Markdown."""
