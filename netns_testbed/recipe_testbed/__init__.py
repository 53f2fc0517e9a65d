"""Networks of switches in network namespaces. Only the names in `__all__` are public."""

from typing import TYPE_CHECKING

from recipe_common.lazy import exports

if TYPE_CHECKING:
    from recipe_testbed.testbed import Testbed
    from recipe_testbed.tracing import Trace

__all__ = ["Testbed", "Trace"]

__getattr__ = exports(__name__, {".testbed": ["Testbed"], ".tracing": ["Trace"]})
