"""Path-tracing codes: design, storage and evaluation. Only the names in `__all__` are public."""

from typing import TYPE_CHECKING

from recipe_common.errors import RecipeError, UsageError
from recipe_common.lazy import exports

if TYPE_CHECKING:
    from recipe_codes.code import Code
    from recipe_codes.codefile import load_code, save_code
    from recipe_codes.design import design_code
    from recipe_codes.evaluating.simulation import Evaluation, evaluate_code
    from recipe_codes.importing import import_code
    from recipe_codes.scope import Scope
    from recipe_topology.loading import load_topology
    from recipe_topology.model import Topology

__all__ = [
    "Code",
    "Evaluation",
    "RecipeError",
    "Scope",
    "Topology",
    "UsageError",
    "design_code",
    "evaluate_code",
    "import_code",
    "load_code",
    "load_topology",
    "save_code",
]

__getattr__ = exports(
    __name__,
    {
        ".code": ["Code"],
        ".codefile": ["load_code", "save_code"],
        ".design": ["design_code"],
        ".evaluating.simulation": ["Evaluation", "evaluate_code"],
        ".importing": ["import_code"],
        ".scope": ["Scope"],
        "recipe_topology.loading": ["load_topology"],
        "recipe_topology.model": ["Topology"],
    },
)
