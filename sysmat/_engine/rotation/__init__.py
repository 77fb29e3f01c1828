"""SPECT in three dimensions: one stored rotation serves all slices, which lie in vector lanes.

A view's samples are grouped between *levels* of blur. Each adds to the planes of the level before
and the level after it, in shares that give its own variance, and each plane is blurred once.
"""
