"""The mathematics of wavetag, compiled by Numba.

"The paper" is Ferrière et al., "Analytical planar wavefront reconstruction and error estimates for
radio detection of extensive air showers", arXiv:2408.15677.
"""

from wavetag_kernels.native.installed import note_package

note_package(__name__, __path__)

# A command of ours sets this before any kernel is imported. See `linking.take_over_numba`.
is_own_process = False


def on_compiling() -> None:
    """This is called before each kernel is compiled. A command puts its own notice here."""
