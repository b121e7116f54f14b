"""The one place that touches Numba's internals and LLVM. Check it first after an upgrade."""
