"""What a switch tells its collector. docs/faults.md has the method.

`links`, `ports` and `drops` each read their part of a report from the kernel, and `reporter` sends it on time.
"""
