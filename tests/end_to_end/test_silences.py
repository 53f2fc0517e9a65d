"""Whatever arrives and gets no path has a reason that the operator can see."""

import json
import signal
from datetime import UTC, datetime, timedelta

import pytest

from recipe_agent import Mode
from recipe_decoder.control import fetch_snapshot
from recipe_decoder.outputs.top import render
from recipe_decoder.sources.live import control_names
from recipe_ebpf.kernel.netns import entered
from tests.support.agent import leftovers
from tests.support.codes import code_of
from tests.support.commands import command, invoke, wait_for
from tests.support.lab import Chain
from tests.support.routers import send_datagrams

pytestmark = pytest.mark.kernel


def test_untraced_packets_show_in_metrics_in_top_and_at_exit_with_one_hint(lab, code_file, tmp_path):
    chain = Chain(lab, 1)
    chain.load(code_of("rs", 8))
    events = lab.decoder(chain.dst, code_file("rs", 8), "--listen", "9464")
    capture = lab.tcpdump(chain.dst, tmp_path / "capture", "-i", "left", "-Q", "in", "-c", 24, "ip")
    chain.ping(12, "-M", "dont")
    wait_for(lambda: "hint" in events.decoder.log())
    chain.ping(12, "-M", "dont")
    assert 'recipe_decoder_untraced_packets_total{reason="df_clear"} 24.0' in lab.fetch(chain.dst, 9464, "/metrics")
    with entered(chain.dst):
        screen = render(fetch_snapshot(*control_names(["left"])), 80, 24)
    assert any(line.plain.startswith("untraced: df_clear 24") for line in screen.renderables)
    assert events.stop() == []
    capture.wait(20)
    for log in (events.decoder.log(), invoke("decoder", "read", code_file("rs", 8), tmp_path / "capture").stderr):
        assert log.count("without DF") == 1
        assert "untraced packets: df_clear 24" in log


def test_real_flows_get_their_causes(lab):
    chain, code = Chain(lab, 3), code_of("rs", 8)
    listener = lab.listen(chain.dst, code)

    def causes(size=100):
        assert send_datagrams(chain, 40, size) == 40
        return [(event.reason, event.cause) for event in listener.finish() if event.event != "decoded"]

    assert causes() == [("equations_disagree", "unmarked")]
    chain.load(code, only=[0, 2])
    assert causes() == [("equations_disagree", "ordinary_router")]
    chain.load(code_of("rs", 9), only=[1])
    assert causes() == [("equations_disagree", None)]
    chain.load(code, Mode("option"))
    assert causes(1472) == [("no_room", "no_room")]


def test_a_sink_that_is_left_for_a_restart_can_be_unloaded_but_a_running_decoders_is_not(lab, code_file):
    chain = Chain(lab, 1)
    events = lab.decoder(chain.dst, code_file("rs", 8))
    assert "no sink was left" in invoke("decoder", "unload", "--netns", chain.dst).stderr
    events.decoder.process.send_signal(signal.SIGUSR1)
    assert events.decoder.process.wait(20) == 0
    assert leftovers(chain.dst) == [("left", "recipe_sink")]
    invoke("decoder", "unload", "--netns", chain.dst)
    assert leftovers(chain.dst) == []


@pytest.mark.parametrize("seconds_ahead", [86_400, pytest.param(-60, marks=pytest.mark.full)])
def test_in_a_time_namespace_a_flow_stays_whole_and_has_todays_date(lab, code_file, seconds_ahead):
    chain = Chain(lab, 1)
    path = chain.load(code_of("rs", 8))
    decoder = command("decoder", "run", code_file("rs", 8), "--dev", "left", "--json", "--traffic", 0.2)
    process = lab.start(chain.dst, "unshare", "--time", f"--monotonic={seconds_ahead}", *decoder)
    assert "ready" in process.stdout.readline()
    start = datetime.now(UTC)
    chain.ping(6, "-i", 0.25)
    process.terminate()
    events = [event for event in map(json.loads, process.stdout) if event["event"] != "decoded"]
    assert [event["path"] for event in events if event["event"] != "traffic"] == [path]
    assert sum(event["packets"] for event in events if event["event"] == "traffic") == 6
    assert all(abs(datetime.fromisoformat(event["time"]) - start) < timedelta(seconds=50) for event in events)


def test_a_flow_from_next_door_is_counted_where_only_the_engine_can_tell(lab, code_file):
    chain = Chain(lab, 0)
    events = lab.decoder(chain.dst, code_file("rs", 8, wire=2))
    chain.ping(12)
    assert events.stop() == []
    assert "unmarked 12" in events.decoder.log()
