import pytest

from tests.support.collector import Collector
from tests.support.watched import Watched


@pytest.fixture
def watch(lab, tmp_path):
    """Makes two routers with a collector of their own. Their agents are not started yet."""
    return lambda **options: Watched(lab, tmp_path, lab.enter_context(Collector(tmp_path)), **options)
