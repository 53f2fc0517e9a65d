"""Networks as data: the testbed builds them, and the decoder takes hints from them."""
