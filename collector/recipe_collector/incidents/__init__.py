"""Findings become incidents here, and are stored. Every answer about a fault reads those.

The `keeper` is the chore. It has the `sheets` look at each window that has new rows, `joining` makes one finding of
each fault, and the `register` gives that its ID and stores it as `records` says. Of several collectors, `writers`
picks the one that does this.
"""
