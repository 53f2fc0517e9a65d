/* On the way out of a testbed port: make a veth behave like a cable. */
#define BPF_LICENSE Dual MIT/GPL

#include "common.h"

#define TC_ACT_OK 0
#define TC_ACT_STOLEN 4 /* Unlike a drop, the sender does not learn of it. */

int recipe_cable(struct __sk_buff *skb)
{
	const u64 *lose_below = VALUE(SLOT_LOSS);

	if (bpf_get_prandom_u32() < *lose_below)
		return TC_ACT_STOLEN;
	/* A veth would carry the socket's random hash along, and ECMP would use it in place of the ports. */
	bpf_set_hash_invalid(skb);
	return TC_ACT_OK;
}
