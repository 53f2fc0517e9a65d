/* Another tool's tc program. It ends the list, and may first deliver packets into a host's namespace. */
#define BPF_LICENSE Dual MIT/GPL

#include "checksum.h"

#define TC_ACT_OK 0

struct delivery {
	u32 port, ipv4, ipv6[4];
	u16 mac[3];
};

int other_tool(struct __sk_buff *skb)
{
	const struct delivery *to = VALUE(SLOT_DELIVERY);
	struct ipv4 ipv4;
	struct ipv6 ipv6;

	if (!to->port)
		return TC_ACT_OK;
	if (skb->protocol == swap16(TYPE_IPV4)) {
		if (bpf_skb_load_bytes(skb, sizeof(struct ethernet), &ipv4, sizeof(ipv4)) || ipv4.dst != to->ipv4)
			return TC_ACT_OK;
		patch_checksum(&ipv4, ipv4.ttl, ipv4.ttl - 1);
		ipv4.ttl--;
		bpf_skb_store_bytes(skb, sizeof(struct ethernet), &ipv4, sizeof(ipv4), BPF_F_RECOMPUTE_CSUM);
	} else {
		if (skb->protocol != swap16(TYPE_IPV6) || bpf_skb_load_bytes(skb, sizeof(struct ethernet), &ipv6, sizeof(ipv6)) ||
		    ipv6.dst[0] != to->ipv6[0] || ipv6.dst[3] != to->ipv6[3])
			return TC_ACT_OK;
		ipv6.ttl--;
		bpf_skb_store_bytes(skb, sizeof(struct ethernet), &ipv6, sizeof(ipv6), BPF_F_RECOMPUTE_CSUM);
	}
	bpf_skb_store_bytes(skb, 0, to->mac, sizeof(to->mac), 0);
	return bpf_redirect_peer(to->port, 0);
}
