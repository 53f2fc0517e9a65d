"""Observations in, events out, in compiled code and bounded memory. Nothing here does I/O."""
