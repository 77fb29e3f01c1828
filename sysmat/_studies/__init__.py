"""Inspect, export and draw a matrix."""
