import secrets

import pytest

from recipe_testbed.lifecycle import take_down


@pytest.fixture
def name():
    """A name for a testbed, which is taken down afterwards."""
    chosen = f"test-{secrets.token_hex(3)}"
    yield chosen
    take_down(chosen)
