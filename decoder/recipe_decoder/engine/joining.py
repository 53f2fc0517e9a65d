"""Records from several places, in the order of time."""

from collections.abc import Sequence

import numpy as np

from recipe_codes.arrays import Records


def join_by_time(parts: Sequence[Records]) -> Records:
    """Those with the same time keep their order."""
    kind = parts[0].dtype
    as_bytes = f"V{kind.itemsize}"  # Otherwise numpy would copy them field by field.
    records = np.concatenate([part.view(as_bytes) for part in parts]).view(kind)
    is_sorted = (np.diff(records["time"]) >= 0).all()
    return records if is_sorted else records.take(np.argsort(records["time"], kind="stable"))
