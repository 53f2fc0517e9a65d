import pytest

from tests.support.lab import Lab
from tests.support.rig import Rig


@pytest.fixture(scope="module")
def rig():
    with Lab() as lab:
        yield Rig(lab)
