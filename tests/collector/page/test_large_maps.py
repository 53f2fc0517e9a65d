"""Maps of large networks."""

import pytest
from playwright.sync_api import expect

from tests.support.big_maps import numbered, send_flows
from tests.support.browser import click_on_map, names_on_map, on_map, settled, visit
from tests.support.collector import Collector


@pytest.mark.full
def test_a_fat_tree_is_folded_and_the_ends_of_its_bad_link_are_named(page, tmp_path):
    topology, file = numbered("fat-tree:8", tmp_path)
    with Collector(tmp_path, "--topology", file) as collector:
        lossy = send_flows(collector, topology, 150)
        visit(page, collector.url)
        assert len(on_map(page, "node.group")) == 8 + 4
        assert on_map(page, "node.notable") == {str(topology.by_name[name].id) for name in lossy}
        for key in "--0++":
            page.locator("#map").press(key)
        expect(page.locator("#legend")).to_contain_text("No link's loss is known")
        assert names_on_map(page) >= set(lossy)

        page.get_by_role("button", name="Show all").click()
        click_on_map(page, "group pod of agg3-1")
        page.get_by_label("Colour links by").select_option("load")
        page.reload()
        settled(page)
        assert {str(topology.by_name[f"{tier}3-4"].id) for tier in ("edge", "agg")} <= on_map(page, "node")
        expect(page.locator("#legend")).to_contain_text("B or more")
        page.get_by_role("button", name="Fold all").click()
        page.get_by_role("button", name="Unfold all").click()
        assert len(on_map(page, "node")) == 80
