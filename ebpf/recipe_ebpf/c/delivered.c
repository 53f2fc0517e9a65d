/* Runs on each redirected frame that its port has agreed to take, and tells forward.h so. */
#define BPF_LICENSE Dual MIT/GPL

#define READS_IPV6 0
#define IS_LARGE 0

#include "port.h"
#if COUNTS_LINKS
#include "links.h"
#endif

int recipe_deliver(struct xdp_md *ctx)
{
	const struct port out = find_port(ctx->egress_ifindex);
	u32 lane = out.lane;
	u64 *waiting_since = bpf_map_lookup_elem(MAP(SLOT_UNDELIVERED), &lane);

	if (waiting_since)
		*waiting_since = 0;
#if COUNTS_LINKS
	count_on_link(ctx, &out, CONTEXT_FIELD(ctx, egress_ifindex), true, true); /* It will meet no tc program. */
#endif
	return XDP_PASS;
}
