"""Checking that a library still has the private parts that we override or call."""


def require(owner: object, *names: str) -> None:
    """An override of a part that is gone would do nothing, in silence."""
    if missing := [name for name in names if not hasattr(owner, name)]:
        raise AttributeError(f"{owner} has no {missing[0]}")
