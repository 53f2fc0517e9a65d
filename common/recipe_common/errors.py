"""Errors whose text is meant for the user: each names the cause and the remedy."""


class RecipeError(Exception):
    """The work could not be done. Commands exit with status 1."""


class UsageError(RecipeError):
    """An argument is wrong. Commands exit with status 2."""
