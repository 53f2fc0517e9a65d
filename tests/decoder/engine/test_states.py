import re

from recipe_decoder.engine.states import TRANSITIONS
from tests.support.commands import REPOSITORY


def test_the_diagram_shows_every_transition_and_no_other():
    arrows = re.findall(r"(?m)^ *(\w+) --> (\w+): (.*)$", (REPOSITORY / "docs/architecture.md").read_text())
    drawn = {(start, trigger, end) for start, end, label in arrows for trigger in label.split(", ")}
    assert drawn == {
        (start.name, trigger.name.lower().replace("_", " "), end.name)
        for start in TRANSITIONS
        for trigger, end in TRANSITIONS[start].items()
    }
