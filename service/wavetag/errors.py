"""The faults that a user can mend. The command line prints them as one line."""


class InputError(ValueError):
    """A bad file, option or setting: exit status 2."""


class RunError(RuntimeError):
    """The machine or a peer let us down, such as a port in use: exit status 1."""
