"""The page, in Chromium."""

import json
import os
import shutil
import subprocess
import time
from contextlib import ExitStack
from itertools import product

import numpy as np
import pytest
from playwright.sync_api import expect, sync_playwright

from recipe_common.web_client import RefusalError, Service
from tests.support.collector import Collector, event, free_port, lines, stamp, traffic
from tests.support.commands import BIN, invoke, run, wait_for
from tests.support.reports import Switch, carry, drops, during, send_reports

HUGE = 2**64 - 1
MARKUP = "<img src=x onerror=alert(1)>"
SWITCHES = {"left": 1, "upper": 2, MARKUP: HUGE, "right": 4}
LINKS = [["left", "upper"], ["left", MARKUP], ["upper", "right"], [MARKUP, "right"]]
GRAPH = "document.getElementById('map')._cyreg.cy"


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        names = ["--host-resolver-rules=MAP noc.test 127.0.0.1", "--no-proxy-server"]
        yield playwright.chromium.launch(executable_path=shutil.which("chromium"), args=names)


@pytest.fixture
def page(browser):
    """Any script error, dialog or request to another host fails the test."""
    opened, faults = browser.new_page(), []
    opened.on("pageerror", faults.append)
    opened.on("dialog", faults.append)
    opened.on(
        "request", lambda request: request.url.startswith(("http://127.0.0.1:", "blob:")) or faults.append(request)
    )
    expect.set_options(timeout=30_000)
    yield opened
    opened.close()
    assert faults == []


def on_map(page, selector):
    return set(page.evaluate(f"selector => {GRAPH}.$(selector).map(one => one.id())", selector))


def click_on_map(page, element_id):
    where = "one.isNode() ? one.renderedPosition() : one.renderedMidpoint()"
    page.locator("#map").click(
        position=page.evaluate(f"id => (one => {where})({GRAPH}.getElementById(id))", element_id)
    )


def test_a_flow_is_found_by_a_switch_and_its_reroute_shows_on_the_map(page, tmp_path):
    network = {"version": 1, "switches": {name: {"id": one} for name, one in SWITCHES.items()}, "links": LINKS}
    (tmp_path / "network.yaml").write_text(json.dumps(network))
    with Collector(tmp_path, "--topology", tmp_path / "network.yaml") as collector:
        page.goto(collector.url)
        expect(page.locator("#empty")).to_contain_text("No flow matches")
        rows = page.locator("#rows button")
        collector.send(
            [event(1001, [1, 2, 4]), event(1002, [1, HUGE, 4]), event(1003, [1, 2, 4]), event(9, [1], "decoded")]
        )
        expect(rows).to_have_count(3)

        click_on_map(page, str(HUGE))
        expect(rows).to_have_count(1)
        expect(rows).to_contain_text(["10.0.1.2:1002"])
        expect(rows).to_contain_text([f"left > {MARKUP} > right"])
        rows.click()
        assert on_map(page, "edge.now") == {f"1~{HUGE}", f"{HUGE}~4"}
        page.get_by_text("Shares between these two ends").click()
        expect(rows).to_contain_text(["2 flows, 66.7%", "1 flow, 33.3%"])

        collector.send([event(1001, [1, HUGE, 4], "changed", "2026-03-01T14:02:00Z", previous=[1, 2, 4])])
        page.get_by_role("button", name="Changes").focus()
        page.keyboard.press("Enter")
        expect(rows).to_contain_text(["was left > upper > right"])
        rows.focus()
        page.keyboard.press("Enter")
        page.reload()
        expect(rows).to_have_attribute("aria-pressed", "true")
        assert (on_map(page, "edge.was"), on_map(page, "edge.now")) == ({"1~2", "2~4"}, {f"1~{HUGE}", f"{HUGE}~4"})

        page.get_by_text("Clear").click()
        expect(rows).to_have_count(4)
        click_on_map(page, "2~4")
        expect(rows).to_have_count(2)
        page.get_by_label("Since").fill("2026-03-01T14:01")
        page.keyboard.press("Enter")
        expect(page.locator("#empty")).to_be_visible()
        page.go_back()
        expect(rows).to_have_count(2)
        page.get_by_label("Since").fill(MARKUP)
        page.keyboard.press("Enter")
        expect(page.get_by_role("alert")).to_contain_text(f"'{MARKUP}' is no time")
        page.go_back()
    expect(page.get_by_role("alert")).to_contain_text("does not answer")


def test_a_lossy_link_is_red_and_says_since_when(page, tmp_path):
    paths = [[1, 2, 4], [1, HUGE, 4], [5, HUGE, 4], [5, 2, 4], [1, HUGE, 6], [5, HUGE, 6]]
    with Collector(tmp_path) as collector:
        collector.send(event(number, path) for number, path in enumerate(paths))
        collector.send(traffic(path, 99_000, 1000 * (path[1:] == [HUGE, 4]), time=stamp(time.time())) for path in paths)
        page.goto(collector.url)
        page.get_by_role("button", name="Losses (1)").click()
        expect(page.locator("#rows button")).to_contain_text([f"{HUGE} > 4 loses 1%"])
        assert on_map(page, ".suspect") == {f"{HUGE}~4"}
        assert page.evaluate(f"{GRAPH}.$('.suspect').style('label')").startswith("loses 1% since ")
        page.locator("#rows button").click()
        expect(page.locator("#rows button")).to_have_count(2)


def test_it_asks_for_the_token_and_draws_a_map_from_the_paths_alone(page, tmp_path):
    for name in ("write", "read"):
        (tmp_path / name).write_text(name * 5)
    with Collector(
        tmp_path, "--write-token-file", tmp_path / "write", "--read-token-file", tmp_path / "read"
    ) as collector:
        page.goto(collector.url)
        page.get_by_label("Read token").fill("read" * 5)
        page.keyboard.press("Enter")
        expect(page.locator("#map-note")).to_contain_text("No path yet")
        sent = json.dumps(event(1, [1, 2, 3]))
        invoke("collector", "send", "-", "--url", collector.url, "--token-file", tmp_path / "write", stdin=sent)
        expect(page.locator("#rows button")).to_have_count(1)
        assert on_map(page, "*") == {"1", "2", "3", "1~2", "2~3"}
        assert "read" not in page.url


@pytest.mark.kernel
@pytest.mark.full
def test_the_demo_shows_a_real_reroute_and_a_lossy_link_and_goes_away(page):
    name = f"demo-{os.getpid()}"
    try:
        url = invoke("testbed", "demo", "--name", name, "--listen", 0, "--minutes", 2).stdout.split()[-1]
        page.goto(f"{url}?tab=changes&through=core1")
        page.locator("#rows button").first.click(timeout=60_000)
        expect(page.locator("#legend")).to_contain_text("core1")
        assert len(on_map(page, "node")) == 20
        assert on_map(page, "edge.was") - on_map(page, "edge.now")
        page.get_by_role("button", name="Losses (1)").click(timeout=60_000)
        expect(page.locator("#rows button")).to_contain_text(["agg3-2 > core4 loses"])
    finally:
        invoke("testbed", "down", "--name", name)
    assert name not in run("ps", "-eo", "args").stdout


_NGINX = """daemon off; master_process off; pid {folder}/pid; error_log stderr; events {{}}
http {{
    access_log off; client_body_temp_path {folder}; proxy_temp_path {folder}; fastcgi_temp_path {folder};
    uwsgi_temp_path {folder}; scgi_temp_path {folder};
    server {{
        listen 127.0.0.1:{port};
        location / {{ proxy_pass {url}; }}
        location /kept/ {{ proxy_pass {url}; }}
        {example}
    }}
}}"""


def test_it_works_behind_nginx_and_under_a_path_and_still_keeps_other_sites_out(browser, tmp_path, monkeypatch):
    for role in ("read", "write"):
        (tmp_path / role).write_text(role * 8)
    options = "--read-token-file", tmp_path / "read", "--write-token-file", tmp_path / "write", "--base-path", "kept/"
    with Collector(tmp_path, *options) as collector, ExitStack() as stack:
        example = invoke("collector", "example", "nginx.conf").stdout.replace("http://127.0.0.1:9466", collector.url)
        port = free_port()
        (tmp_path / "nginx.conf").write_text(
            _NGINX.format(folder=tmp_path, port=port, url=collector.url, example=example)
        )
        stack.callback(stack.enter_context(subprocess.Popen([BIN / "nginx", "-c", tmp_path / "nginx.conf"])).kill)
        wait_for((tmp_path / "pid").exists)
        monkeypatch.setenv("RECIPE_TOKEN", "write" * 8)
        expect.set_options(timeout=30_000)
        # To a name that is not loopback's, and without TLS, a browser says less about where a request is from.
        for number, (host, path) in enumerate(product(("127.0.0.1", "noc.test"), ("", "/recipe", "/kept")), 1):
            invoke(
                "collector",
                "send",
                "-",
                "--url",
                f"http://127.0.0.1:{port}{path}",
                stdin=lines([event(number, [1, 2])]),
            )
            page = stack.enter_context(browser.new_page())
            page.goto(f"http://{host}:{port}{path}")
            page.get_by_label("Read token").fill("read" * 8)
            page.keyboard.press("Enter")
            expect(page.locator("#rows button")).to_have_count(number)
            wait_for(lambda page=page: on_map(page, "node") == {"1", "2"})
            from_elsewhere = {"Origin": "http://pages.example", "Authorization": f"Bearer {'read' * 8}"}
            with pytest.raises(RefusalError, match="another site"):
                Service(f"http://127.0.0.1:{port}{path}").request("/api/v1/flows", None, from_elsewhere)
            page.close()


def test_silence_says_what_was_looked_at_and_a_fault_what_to_check(page, tmp_path):
    near, far, zero = Switch(MARKUP, 1), Switch("far", 2), time.time() - 75
    carry(np.random.default_rng(0), near, far, (-15, 99), loss=during(45, 999, 1))
    far.extra = {1: {"drops": [drops("ttl_expired", 7, port="eth0")]}}
    reports = sorted((one for switch in (near, far) for one in switch.reports(zero, 8)), key=lambda one: one["number"])
    with Collector(tmp_path) as collector:
        send_reports(collector, reports[:8])
        page.goto(f"{collector.url}/?tab=blame")
        expect(page.locator("#empty")).to_contain_text("on 1 link, at both ends")
        expect(page.locator("#empty")).to_contain_text("are silent")
        send_reports(collector, reports[8:])
        expect(page.locator("#rows")).to_contain_text(f"link {MARKUP} > far loses every packet")
        expect(page.locator("#rows")).to_contain_text("and port eth0 of far")
        assert len(on_map(page, "edge.suspect")) == 1
        page.get_by_role("button", name="Drops").click()
        expect(page.locator("#rows")).to_contain_text("far: ttl expired")
