"""The errors that plds raises on purpose. Each message names the file, the cause and the way out."""


class PldsError(Exception):
    """Bad data or a failed fit. The command line exits with status 1."""


class UsageError(PldsError):
    """Options that are wrong whatever the data. The command line exits with status 2."""
