"""The one exception that means "the input is at fault, not the program"."""

import os


class InputError(ValueError):
    """A problem that the user can mend. The command prints it without a traceback."""

    def __init__(self, cause: str, path: str | os.PathLike[str] | None = None, line: int | None = None):
        place = "" if path is None else f"{os.fspath(path)}: " if line is None else f"{os.fspath(path)}:{line}: "
        super().__init__(place + cause)
        self.cause, self.path, self.line = cause, path, line
