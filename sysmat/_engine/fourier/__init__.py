"""The products of the `fourier` matrix, in three stages that each pass over memory once.

`columns`: the FFT down the image, which leaves its frequencies in overlapping *strips* of 16.
`strips`: a strip's FFT across and, while it is in the cache, the samples whose window lies in it.
`views`: each view's phases, and its inverse FFT.
"""
