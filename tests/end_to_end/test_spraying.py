"""A router that sprays by an nftables rule, and a real decoder."""

import socket

import pytest

from recipe_agent import Mode, load_switch
from tests.support.codes import code_of

pytestmark = pytest.mark.kernel

IDS = {"first": 1, "upper": 2, "lower": 3, "last": 4}
LINKS = ("src first", "first upper", "first lower", "upper last", "lower last", "last dst")
RULE = "table ip t {{ chain c {{ type filter hook prerouting priority 0; meta mark set numgen {}; }}; }}"


@pytest.mark.parametrize(
    ("numbers", "wire", "mode"),
    [("inc mod 4", 1, Mode()), pytest.param("random mod 4", 2, Mode("option", hook="tc"), marks=pytest.mark.full)],
)
def test_1000_packets_sprayed_3_to_1_give_both_paths_and_their_shares(lab, code_file, numbers, wire, mode):
    nodes = {name: lab.namespace(name, name in IDS) for name in ("src", *IDS, "dst")}
    for net, (near, far) in enumerate(map(str.split, LINKS)):
        lab.ip(nodes[near], f"link add to-{far} type veth peer name from-{near} netns {nodes[far]}")
        lab.ip(nodes[far], f"addr add 10.0.{net}.2/24 dev from-{near}", f"link set from-{near} up")
        table = " table 7" * (far == "lower")
        route = f"route add 10.0.5.2 via 10.0.{net}.2{table}"
        lab.ip(
            nodes[near], f"addr add 10.0.{net}.1/24 dev to-{far}", f"link set to-{far} up", *[route] * (far != "dst")
        )
    lab.ip(nodes["first"], "rule add fwmark 3 table 7")
    lab.run(nodes["first"], "nft", "-f", "-", input=RULE.format(numbers))
    for name, switch_id in IDS.items():
        load_switch(code_of("rs", 8, wire=wire), switch_id, ["from-*"], mode, netns=nodes[name])
    events = lab.decoder(nodes["dst"], code_file("rs", 8, wire=wire), "--multipath", device="from-last")
    sender, receiver = (lab.socket(nodes[name], socket.AF_INET, socket.SOCK_DGRAM) for name in ("src", "dst"))
    receiver.bind(("10.0.5.2", 9))
    for number in range(1000):
        sender.sendto(number.to_bytes(4), ("10.0.5.2", 9))
        receiver.recv(9)
    events.stop()
    assert not events.matching(event="changed") + events.matching(event="incomplete")
    shares = {tuple(one["path"]): one["share"] for one in events.matching(event="multipath")[-1]["paths"]}
    assert shares == pytest.approx({(1, 2, 4): 0.75, (1, 3, 4): 0.25}, abs=0.05 if "inc" in numbers else 0.08)
