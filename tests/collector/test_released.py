"""A store and a spool that the second release wrote. Both hold the same events."""

import json

import pytest

from recipe_collector.intake.lines import parse_events
from recipe_collector.store import schema
from recipe_collector.store.engines import Servers
from recipe_collector.store.native import encode_block
from recipe_common.web_client import Service
from recipe_events.delivery import Delivery
from recipe_events.spool import Spool
from tests.support.collector import Collector, lines, traffic, two_shards, unpack_stored
from tests.support.commands import REPOSITORY, wait_for

ANSWERS = json.loads((REPOSITORY / "tests/stored/store-v2-answers.json").read_text())


def check_answers(collector):
    """Rows may have gained fields. Without `until`, the release took a fault of long ago to go on."""
    for question, then in ANSWERS.items():
        now = collector.ask(question, until="now")
        for row, old in zip(now, then, strict=True) if question == "blame" else ():
            assert 1 <= row["interval"][1] / old["interval"][1] < 1.3  # The release left out that TCP undercounts.
            row["interval"][1] = old["interval"][1]
        assert [{field: row[field] for field in old} for row, old in zip(now, then, strict=True)] == then != [], (
            question
        )


def deliver_spool(folder, collector):
    unpack_stored("spool-v1", folder)
    spool = Spool(folder / "spool", 1 << 20)
    with Delivery(Service(collector.url), spool, "leaf2/eth0", print):
        wait_for(lambda: not spool.size)
    assert list(spool.folder.iterdir()) == []


def test_the_store_gives_the_same_answers_and_knows_its_events_when_they_come_again(tmp_path):
    unpack_stored("store-v2", tmp_path)
    with Collector(tmp_path, "--retention", 36_500) as collector:
        check_answers(collector)
        assert [(row["decoder"], row["dropped"]) for row in collector.ask("decoders")] == [("leaf1/eth0", 3)]
        deliver_spool(tmp_path, collector)
        check_answers(collector)


def test_the_spool_gives_the_same_answers(tmp_path):
    with Collector(tmp_path) as collector:
        deliver_spool(tmp_path, collector)
        check_answers(collector)


def test_a_traffic_events_identity_does_not_follow_the_columns_or_the_blind_spots():
    plain = traffic([1, 2], 5)
    unseen = {name: value for name, value in plain.items() if not name.startswith("los")}
    forms = [plain, plain | {"lost_unknown": "overload", "new": 3}, unseen | {"lost_unknown": "overload"}]
    assert parse_events(lines(forms)).traffic["id"].tolist() == [17779890778759479846] * 3


@pytest.mark.full
def test_a_new_column_reaches_a_clusters_spanning_tables(tmp_path):
    with two_shards(tmp_path) as urls:
        engine = Servers(urls, "pair")
        schema.migrate(engine)
        for _ in range(2):
            schema.add_columns(engine, "traffic", {"vlan": "UInt16"})
        columns = parse_events(lines([traffic([1, 2], 5)])).traffic
        engine.insert("recipe.traffic_everywhere", encode_block(columns | {"vlan": columns["day"] * 0 + 12}, 1))
        assert engine.on_each_server("SELECT vlan FROM recipe.traffic_everywhere") == [{"vlan": 12}] * 2
