"""The failures that reach a user as one message and an exit code."""


class TreeloopError(Exception):
    """A failure whose message names its cause."""

    exit_code = 1


class RunError(TreeloopError):
    """Something failed at run time: a broker, a peer, a disk."""


class InputError(TreeloopError, ValueError):
    """A scenario, file or option cannot be used. The message has the key and the remedy."""

    exit_code = 2


class Rejected(Exception):
    """A message is dropped. Whoever delivered it counts and logs the reason."""
