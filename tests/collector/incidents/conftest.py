import pytest

from tests.support.collector import STORES, Collector, store_options


@pytest.fixture(scope="module", params=STORES)
def collector(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("incidents")
    with store_options(request.param, folder) as store, Collector(folder, *store) as running:
        yield running
