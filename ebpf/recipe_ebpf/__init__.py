"""The kernel side. Only `recipe_ebpf.layers` is public: the agent and the decoder are the way in."""
