"""Who is there, and how they are wired.

Pairing keeps `agents` up to date. Every later stage gets a `snapshot` of them and their `wiring`, which nobody changes.
"""
