"""The mathematics of wavetag, compiled by Numba.

"The paper" is Ferrière et al., "Analytical planar wavefront reconstruction and error estimates for
radio detection of extensive air showers", arXiv:2408.15677.
"""
