"""A link that fails and comes back until the testbed is mended. Arguments: the testbed, two nodes, and the period."""

import sys
import time
from contextlib import suppress
from dataclasses import asdict

from recipe_common.console import note
from recipe_common.errors import RecipeError
from recipe_testbed.injections import Injection
from recipe_testbed.testbed import Testbed

_GLANCE_SECONDS = 0.05


def flap(testbed: Testbed, fault: Injection) -> None:
    note("flapping")
    is_up, next_change = True, time.monotonic()
    while asdict(fault) in testbed.injected():
        if time.monotonic() >= next_change:
            with suppress(RecipeError):  # It is tried again.
                if testbed._flap(fault, up=not is_up):
                    is_up, next_change = not is_up, next_change + fault.value / 2
        time.sleep(_GLANCE_SECONDS)


if __name__ == "__main__":
    flap(Testbed(sys.argv[1]), Injection("flapping", sys.argv[2:4], float(sys.argv[4])))
