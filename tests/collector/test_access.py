"""Tokens, TLS, and keeping other sites' pages out."""

import signal

import pytest

from tests.support.collector import Collector, event, lines
from tests.support.commands import invoke, invoke_json, refusal, run, wait_for

WRITE, READ = "w" * 24, "r" * 24
BODY = lines([event(1, [1, 2])])


@pytest.fixture
def tokens(tmp_path):
    (tmp_path / "write").write_text(f"{WRITE}\n")
    (tmp_path / "read").write_text(f"{READ}\r\n", "utf-8-sig")
    return "--write-token-file", tmp_path / "write", "--read-token-file", tmp_path / "read"


def test_another_address_needs_two_good_tokens(tokens, tmp_path):
    start = "collector", "run", "--data", tmp_path / "store", "--listen"
    assert "needs both" in refusal(*start, "192.0.2.1:0", status=2)
    assert "needs both" in refusal(*start, "0", *tokens[:2], status=2)
    assert "are the same" in refusal(*start, "0", *tokens[:3], tokens[1])
    assert "PEM chain" in refusal(*start, "0", "--tls-cert", tokens[1], "--tls-key", tokens[1])
    (tmp_path / "read").write_text("secret")
    assert "secret" not in refusal(*start, "0", *tokens).replace(str(tmp_path), "")
    assert "password in a URL" in refusal("collector", "flows", "--url", "http://a:b@127.0.0.1:1", status=2)
    assert not (tmp_path / "store").exists()


def test_each_token_opens_only_its_own_door(tokens, tmp_path):
    with Collector(tmp_path, *tokens) as collector:
        for token, writes, reads in (("", 401, 401), ("x" * 24, 401, 401), (WRITE, 200, 401), (READ, 401, 200)):
            header = {"Authorization": f"Bearer {token}"}
            assert collector.request("/api/v1/events", BODY, **header)[0] == writes
            for path in ("/api/v1/flows", "/api/v1/topology", "/metrics", "/%61pi/v1/flows"):
                assert collector.request(path, **header)[0] == reads
        assert [collector.request(path)[0] for path in ("/", "/healthz", "//api/v1/flows", "/../cli.py")] == [
            200,
            200,
            404,
            404,
        ]
        assert "read token" in refusal("collector", "flows", "--url", collector.url)
        assert collector.metric('refusals_total{status="401"}', Authorization=f"Bearer {READ}") == 16
        assert WRITE not in collector.log()


def test_on_loopback_another_sites_page_is_kept_out(tmp_path):
    with Collector(tmp_path) as collector:
        own = f"localhost:{collector.port}"
        for headers, status in (
            ({"Host": own, "Origin": f"http://{own}"}, 200),
            ({"Host": f"[::1]:{collector.port}"}, 200),
            ({"Host": f"pages.example:{collector.port}"}, 403),
            ({"Host": "127.0.0.1.pages.example"}, 403),
            ({"Origin": "http://pages.example"}, 403),
            ({"Origin": "http://127.0.0.1:1"}, 403),
            ({"Origin": "null"}, 403),
            ({"Origin": "https://noc.example", "Sec_Fetch_Site": "same-origin"}, 200),
            ({"Origin": "http://noc.example", "X_Forwarded_Host": "noc.example"}, 200),
            ({"Origin": "http://pages.example", "X_Forwarded_Host": "noc.example"}, 403),
            ({"Origin": "https://a.noc.example", "Sec_Fetch_Site": "same-site"}, 403),
            ({"Sec_Fetch_Site": "cross-site"}, 403),
        ):
            assert collector.request("/api/v1/events", BODY, **headers)[0] == status, headers
            assert collector.request("/api/v1/flows", **headers)[0] == status, headers


def test_tls_and_sighup_which_reads_all_files_again_or_none(tokens, tmp_path, monkeypatch):
    certificate, key, network = tmp_path / "certificate", tmp_path / "key", tmp_path / "network.yaml"

    def renew(name):
        subject = "-subj", f"/CN={name}", "-addext", "subjectAltName=IP:127.0.0.1"
        run("openssl", "req", "-x509", "-newkey", "ed25519", "-nodes", *subject, "-out", certificate, "-keyout", key)
        network.write_text(f"{{version: 1, switches: {{{name}: {{id: 1}}}}}}")

    def first_switch():
        return invoke_json("collector", "flows", *where)[0]["names"][0]

    def reload(wanted):
        collector.process.send_signal(signal.SIGHUP)
        wait_for(lambda: wanted in collector.log())

    renew("old")
    with Collector(tmp_path, *tokens, "--tls-cert", certificate, "--tls-key", key, "--topology", network) as collector:
        where = "--url", collector.url, "--ca", certificate
        assert "cannot trust" in refusal("collector", "flows", *where[:2])
        invoke("collector", "send", "-", *where, "--token-file", tokens[1], stdin=BODY)
        monkeypatch.setenv("RECIPE_TOKEN", READ)
        tokens[3].write_text("n" * 24)
        network.write_text("version: [")
        reload("nothing has changed")
        assert first_switch() == "old"
        renew("new")
        reload("read the topology")
        assert "read token" in refusal("collector", "flows", *where)
        monkeypatch.setenv("RECIPE_TOKEN", "n" * 24)
        assert first_switch() == "new"
