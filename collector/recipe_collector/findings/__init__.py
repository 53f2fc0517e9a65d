"""What is wrong, by each kind of evidence. Each source reads one window of time, and yields `Finding`s.

What switches witness (docs/faults.md): `links`, `drops` and `flaps`. What TCP shows (docs/losses.md): `inference`.
`sources` lists them, and `hurt` finds the flows that a finding has hurt.
"""
