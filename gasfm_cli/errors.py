"""The failures that users see. Each message names the file, the cause and the remedy."""


class GasfmError(Exception):
    """A failure that is reported in a line or two, without a traceback."""

    exit_status = 1


class InputError(GasfmError):
    """Bad input or usage."""

    exit_status = 2


class ReconstructionError(GasfmError):
    """The input is valid, but no trustworthy model was found."""
