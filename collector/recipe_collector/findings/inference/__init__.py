"""Faults that are inferred from TCP's losses. docs/losses.md has the method.

`reading` gets the `counts`, `model` weighs a loss rate, `search` picks the suspects, and `hosts` finds the hosts among
them. `detections` describes each. `overruling` leaves out what the switches know better, and `following` joins each
window's detections to the earlier ones.
"""
