"""What the library raises and warns of."""


class InputError(ValueError):
    """The input cannot be used. The message names the cause."""


class SolverError(RuntimeError):
    """A run failed. The message says what to change."""


class AccuracyWarning(UserWarning):
    """A run finished, but its answer may be worse than was asked for."""


class Note(str):
    """A warning that casts no doubt on the answer, and so leaves the verdict as it is."""


class OtherMass(InputError):
    """The run needs the lumped mass matrix, or the consistent one, and has the other."""
