import json

import numpy as np
import pytest

from recipe_decoder.engine import outbox
from recipe_decoder.jsonlines import json_lines
from recipe_decoder.notices import Notices
from recipe_ebpf import wire
from tests.support.codes import code_of

COUNT = 5000


def addresses(rng):
    groups = rng.integers(1 << 16, size=(COUNT, 8)) >> rng.choice([0, 0, 7, 16, 16, 16], (COUNT, 8))
    groups[rng.random(COUNT) < 0.3, :6] = [0, 0, 0, 0, 0, 0xFFFF]
    groups[0] = 0xFFFF
    return groups.astype(">u2").view("<u8")


@pytest.mark.parametrize(("scheme", "fragments"), [("ss", 1), ("rs", 2), ("ss", 4)])
def test_the_compiled_writer_gives_the_bytes_of_json_dumps(scheme, fragments):
    rng, code = np.random.default_rng(fragments), code_of(scheme, 2, fragments=fragments)
    records = np.zeros(COUNT, outbox.NOTICE)
    ports = rng.integers(1 << 32, size=COUNT) | rng.choice([wire.ICMP, wire.TCP, wire.UDP, wire.ICMP6], COUNT) << 32
    records["key"] = np.column_stack([addresses(rng), addresses(rng), ports.astype(np.uint64)])
    records["time"] = rng.integers(2**63, size=COUNT)
    records["packets"] = rng.integers(2**63, size=COUNT) >> rng.integers(63, size=COUNT)
    for field, low, high in (("type", 0, 4), ("why", 1, 4), ("kind", 0, 3), ("ended", 0, 2), ("loop", 0, 2)):
        records[field] = rng.integers(low, high, COUNT)
    records["blocks"], records["previous_blocks"] = fragments * rng.integers(4, size=(2, COUNT))
    records["start"] = 6 * fragments * np.arange(COUNT)
    blocks = rng.integers(code.radix, size=6 * fragments * COUNT, dtype=np.int32)
    blocks[rng.random(len(blocks)) < 0.1] = outbox.UNKNOWN

    notices = Notices(records, blocks, code, None)
    for line, event in zip(json_lines(notices).decode().splitlines(), notices.events, strict=True):
        assert line == json.dumps(event.as_dict())
