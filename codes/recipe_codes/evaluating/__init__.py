"""Simulating a code: the trials, their statistics, and the tables and plots of them."""
