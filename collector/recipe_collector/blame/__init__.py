"""Which links or switches are at fault. `suspects` asks each source, and `joining` makes one row of each fault.

What switches witness (docs/faults.md): `link_faults`, `drop_faults`, and `flapping`.
What is inferred from TCP (docs/losses.md): `counts` holds the data, `model` weighs a loss rate, `search` picks the
suspects, `hosts` finds the hosts among them, and `findings` describes them.
"""
