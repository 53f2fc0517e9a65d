"""Files as people save them, and files gone wrong."""

from hypothesis import strategies as st

SAVED_AS = {
    "bom": lambda text: text.encode("utf-8-sig"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "utf-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "utf-16-be": lambda text: ("\ufeff" + text).encode("utf-16-be"),
    "no last newline": lambda text: text.rstrip().encode(),
    "blank lines": lambda text: ("\n" + text + "\n\n").encode(),
}
_PIECES = [
    b"\xff" * 4,
    bytes(4),
    b"-1",
    b"1e999",
    b"nan",
    b"9" * 30,
    b"[",
    b"]",
    b"{",
    b'"',
    b": ",
    b"\n",
    b"&a",
    b"\\",
]


@st.composite
def damaged(draw, original):
    """`original` with a few stretches replaced, and perhaps cut short."""
    data = bytearray(original)
    for _ in range(draw(st.integers(1, 4))):
        at = draw(st.integers(0, len(data)))
        piece = draw(st.binary(max_size=4) | st.sampled_from(_PIECES))
        data[at : at + draw(st.sampled_from([0, 1, len(piece), 12]))] = piece
    return bytes(data[: draw(st.none() | st.integers(0, len(data)))])
