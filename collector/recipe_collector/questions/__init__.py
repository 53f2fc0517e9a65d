"""Filters, the questions as SQL, and their answers as users get them."""
