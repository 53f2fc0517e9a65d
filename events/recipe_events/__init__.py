"""What senders and the collector exchange: each event defined once, the spool, and delivery.

No name here is public, and nothing here may import numpy or numba. `recipe_decoder` exports `Event` and `PathShare`.
"""
