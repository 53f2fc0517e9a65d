"""From real packets to the store, while either side is killed."""

import json
import os
import random
import signal
import threading
import time
from collections import Counter
from contextlib import ExitStack, suppress

import pytest

from tests.support.codes import code_of
from tests.support.collector import Collector, free_port
from tests.support.commands import command, invoke, json_lines, wait_for
from tests.support.lab import Chain

pytestmark = pytest.mark.kernel

MOST_FLOWS = 45_000


def test_every_spooled_event_is_stored_exactly_once(lab, code_file, tmp_path, size):
    chain, port, rng, stop = Chain(lab, 1), free_port(), random.Random(16), threading.Event()
    chain.load(code_of("rs", 8))
    sender, _ = chain.udp_pair()

    def send_flows():
        for number in range(MOST_FLOWS):
            for _ in range(3):
                with suppress(OSError):
                    sender.sendto(os.urandom(8), (chain.target[4], 1 + number))
            if stop.wait(0.002):
                return

    def start_decoder():
        """What it prints has been spooled."""
        options = "--netns", chain.dst, "--collector", f"http://127.0.0.1:{port}", "--spool", tmp_path / "spool"
        with open(printed := tmp_path / f"{time.monotonic_ns()}.out", "w") as out:
            process = lab.start(
                None, *command("decoder", "run", code_file("rs", 8), "--dev", "left", "--json", *options), stdout=out
            )
        wait_for(printed.read_text, 60)
        return process

    with ExitStack() as stack:
        collector, decoder = stack.enter_context(Collector(tmp_path, port=port)), start_decoder()
        traffic = threading.Thread(target=send_flows)
        traffic.start()
        stack.callback(stop.set)
        for kill in range(size(2, 20)):
            time.sleep(rng.uniform(0.3, 1.5))
            collector.stop(signal.SIGKILL)
            if kill % 4 == 0:
                decoder.kill()
                decoder.wait()
                decoder = start_decoder()
            collector = stack.enter_context(Collector(tmp_path, port=port))
        stop.set()
        traffic.join()
        decoder.terminate()
        assert decoder.wait(60) == 0
        assert list((tmp_path / "spool").iterdir()) == []

        whole_lines = [line for path in tmp_path.glob("*.out") for line in path.read_text().split("\n")[:-1]]
        printed = {line for line in whole_lines if '"confirmed"' in line}
        stored = Counter(map(json.dumps, collector.ask("flows", limit=50_000)))
        print(f"{len(printed)} printed, {len(stored)} stored")
        assert len(printed) > 200
        assert printed <= set(stored)
        assert set(stored.values()) == {1}
        assert [row["flows"] for row in collector.ask("paths")] == [len(stored)]
        assert len(wait_for(lambda: collector.ask("decoders"))) == 1


@pytest.mark.full
def test_a_long_flow_is_active_until_it_ends_or_its_decoder_dies(lab, code_file, tmp_path):
    chain = Chain(lab, 1)
    chain.load(code_of("rs", 8))
    (sender, _), ports, stop = chain.udp_pair(), {1, 2}, threading.Event()

    def send_flows():
        while not stop.wait(0.05):
            for port in list(ports):
                with suppress(OSError):
                    sender.sendto(os.urandom(8), (chain.target[4], port))

    def active():
        return {one["dport"] for one in collector.ask("flows", through=chain.ids[0], active=True, since="1s")}

    with Collector(tmp_path) as collector, ExitStack() as stack, open(tmp_path / "out", "w") as out:
        options = "--netns", chain.dst, "--collector", collector.url, "--spool", tmp_path / "spool", "--idle", 2
        arguments = command("decoder", "run", code_file("rs", 8), "--dev", "left", "--json", *options)
        decoder = lab.start(None, *arguments, stdout=out)
        wait_for((tmp_path / "out").read_text, 60)
        stack.callback(stop.set)
        threading.Thread(target=send_flows).start()
        wait_for(lambda: active() == {1, 2} and not collector.ask("flows", since="1s"))
        ports.remove(1)
        wait_for(lambda: active() == {2})
        decoder.kill()
        wait_for(lambda: active() == set())
        assert {one["dport"] for one in collector.ask("flows", active=True)} == {1, 2}
    assert {one["event"] for one in json_lines((tmp_path / "out").read_text())} == {"ready", "decoded", "confirmed"}


@pytest.mark.full
@pytest.mark.parametrize("older", ["decoder", "collector"])
def test_either_side_may_be_of_the_release(lab, code_file, tmp_path, last_release, older):
    chain = Chain(lab, 1)
    chain.load(code_of("rs", 8))
    sender, _ = chain.udp_pair()
    with Collector(tmp_path, release=last_release if older == "collector" else None) as collector:
        options = "--netns", chain.dst, "--collector", collector.url, "--spool", tmp_path / "spool", "--traffic", 1
        arguments = "decoder", "run", code_file("rs", 8), "--dev", "left", "--json", "--name", "one", *options
        spell, environment = (last_release.command, last_release.environment) if older == "decoder" else (command, None)

        def start_decoder():
            with open(tmp_path / "out", "w") as out, open(tmp_path / "log", "a") as log:
                process = lab.start(None, *spell(*arguments), stdout=out, stderr=log, env=environment)
            wait_for((tmp_path / "out").read_text, 600)
            return process

        def is_delivered():
            return not any((tmp_path / "spool").iterdir())

        decoder = start_decoder()
        for _ in range(120):  # Long enough to be reported as running.
            for port in range(1, 6):
                with suppress(OSError):
                    sender.sendto(os.urandom(8), (chain.target[4], port))
            time.sleep(0.05)
        wait_for(is_delivered, 60)
        decoder.terminate()
        assert decoder.wait(60) == 0
        if older == "decoder" and not is_delivered():
            # On a busy machine the release can miss the five seconds that it gives the collector as it stops.
            start_decoder()
            wait_for(is_delivered, 60)
            assert "warning" not in (tmp_path / "log").read_text()
        else:
            assert is_delivered() and "collector" not in (tmp_path / "log").read_text()
        assert [(row["path"], row["flows"]) for row in collector.ask("paths")] == [(list(chain.ids), 5)]
        assert wait_for(lambda: collector.ask("decoders"))[0]["decoder"] == "one"
        for question in ("flows", "paths", "links", "blame", "decoders"):  # And either side's commands can ask.
            asked = "collector", question, "--url", collector.url
            last_release.run(*asked) if older == "decoder" else invoke(*asked)
