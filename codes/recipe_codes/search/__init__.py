"""Searches for good XDD sequences."""
