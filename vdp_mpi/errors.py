"""The foreseen ways for a command to end without an answer. Each has a message for the user, and an exit status."""


class ProblemError(ValueError):
    """Bad input. The message names the place, the cause and the cure."""

    exit_status = 2

    @property
    def headline(self) -> str:
        """The place and the cause."""
        return str(self).splitlines()[0]

    @property
    def cure(self) -> str:
        return str(self).splitlines()[-1]


class UnknownFunction(ProblemError):
    """A formula calls a function that is neither built in nor given."""


class RunError(RuntimeError):
    """The input is good, but the machine let the run down: a full disk, no compiler."""

    exit_status = 1


class Stopped(RunError):
    """A signal or the time limit ended the work early."""

    exit_status = 75

    @property
    def in_a_clause(self) -> str:
        """Such as "it was stopped by a signal"."""
        return f"it was {str(self).lower()}"
