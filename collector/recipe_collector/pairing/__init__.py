"""From the agents' reports to what each link lost and each switch dropped. docs/faults.md has the method.

`stage` reads the reports and stores the results. `agents` knows the switches, and `links` brings the two ends of each
link together, for `losses` and `delays` to compare. `drops` sorts out the drops that may be a fault.
"""
