/* For the egress program. */
#pragma once
#include "hook.h"

/* What IPsec decrypts passes the tc hook again, but not XDP. */
INLINE bool came_around_xdp(context *ctx)
{
	struct bpf_xfrm_state state;

	return INGRESS_AT_XDP && !bpf_skb_get_xfrm_state(ctx, 0, &state, sizeof(state), 0);
}
