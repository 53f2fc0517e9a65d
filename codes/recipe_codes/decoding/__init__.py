"""From the codewords of one flow to its path, in compiled code."""
