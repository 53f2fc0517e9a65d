"""Load, inspect and unload a switch. Only the names in `__all__` are public."""

from typing import TYPE_CHECKING

from recipe_common.lazy import exports
from recipe_ebpf.settings import Mode

if TYPE_CHECKING:
    from recipe_agent.status import SwitchStatus, switch_status
    from recipe_agent.switch import load_switch, unload_switch

__all__ = ["Mode", "SwitchStatus", "load_switch", "switch_status", "unload_switch"]

__getattr__ = exports(
    __name__, {".status": ["SwitchStatus", "switch_status"], ".switch": ["load_switch", "unload_switch"]}
)
