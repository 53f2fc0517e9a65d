"""The kernel's interfaces: bpf(2), netlink, namespaces and hooks. Nothing here knows what the programs do."""
