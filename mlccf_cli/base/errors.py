"""Errors whose text is written for the user: the cause, then the remedy."""

from collections.abc import Iterable

from mlccf_cli.base.flags import Flag


class MlccfError(Exception):
    """The error for an invalid argument, an unusable template, or a file that cannot be used.

    A spectrum that is read but cannot be measured raises nothing: its `Measurement` has the
    ``status`` ``"failed"``.

    Parameters
    ----------
    message : str
        The cause, then the remedy.
    flag : str, default "bad_input"
        A stable word for the cause, from docs/flags.md. It is kept as the attribute ``flag``.

    Examples
    --------
    >>> import mlccf_cli as mlccf
    >>> try:
    ...     mlccf.read("missing.fits")
    ... except mlccf.MlccfError as error:
    ...     print(error.flag, "-", error)
    unreadable - missing.fits: no such file. Check the path.
    """

    def __init__(self, message: str, flag: str = Flag.BAD_INPUT) -> None:
        super().__init__(message)
        self.flag = str(flag)


class UnreadableError(MlccfError):
    """A file that is missing, damaged, or in a layout that no reader knows."""

    def __init__(self, message: str) -> None:
        super().__init__(message, Flag.UNREADABLE)


class WrongKindError(MlccfError):
    """A sound file that is positively something else, such as a blaze or a result table."""

    def __init__(self, message: str) -> None:
        super().__init__(message, Flag.WRONG_KIND)


class BusyError(MlccfError):
    """Another run holds the output."""


class ManyStarsError(MlccfError):
    """A file of many stars, where one was wanted. ``stars`` has their names by row."""

    def __init__(self, stars: dict[int, str]) -> None:
        some = ", ".join(list(stars.values())[:4]) + ", ..." * (len(stars) > 4)
        super().__init__(
            f"it holds {len(stars)} stars ({some}). Choose one with read(path, object=NAME), or "
            "measure them all with mlccf ccf or measure_series."
        )
        self.stars = stars


class OtherObjectError(WrongKindError):
    """An exposure that ``--object`` leaves out."""


def no_such_object(names: Iterable[str]) -> MlccfError:
    """The error for an ``--object`` that matches nothing."""
    return MlccfError(f"No input is of {' or '.join(names)}. mlccf info shows the names they have.")
