"""Errors that a user can put right. The command line prints these without a traceback."""


class InputError(ValueError):
    """A table, file or setting cannot be used; the message names the cause."""


class TrainingDiverged(RuntimeError):
    """The loss stopped being finite. The model holds the last good weights."""


class BackendError(RuntimeError):
    """A backend that was asked for by name cannot run these tensors."""
