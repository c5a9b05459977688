"""A user's mistakes. Each message names the place, the cause and the mend."""


class DataError(ValueError):
    """The input, or a stored sketch, cannot be used as it is."""


class MissingFileError(DataError, FileNotFoundError):
    """Nothing is at a path."""


class OutputExistsError(DataError, FileExistsError):
    """Writing would replace something without permission."""


class OptionError(ValueError):
    """An option is out of range, or does not go with another."""
