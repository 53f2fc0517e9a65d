/* Forwarding in XDP. Whatever is not plainly routine goes to the kernel. */
#pragma once
#include "mtu.h"
#include "permit.h"
#include "route.h"
#include "transport_sum.h"

#define PATIENCE_TICKS 2

struct redirect {
	struct port port;
	u32 macs[3];
	enum counter room; /* For the option. */
};

/* A sender on a veth may have left a checksum to an offload, which a redirect would lose. */
INLINE bool checksum_is_pending(const struct packet *pkt, const struct port *in)
{
	u16 pseudo = sum_pseudo_header(pkt);
	u64 sum;
	const struct tcp *tcp;
	const struct udp *udp;

	/* The field then holds just the sum of the pseudo-header. */
	if (is_tcp(pkt))
		return !(tcp = find_transport(pkt, sizeof(*tcp))) || tcp->checksum == pseudo;
	if (!is_udp(pkt) || !(udp = find_transport(pkt, sizeof(*udp))))
		return false;
	if (!port_is(in, PORT_CHECKSUM_UNSURE))
		return udp->checksum == pseudo;
	/* In a tunnel it is an inner checksum. Only an outer one that is right shows that none is missing. */
	sum = pseudo;
	return !udp->checksum || !sum_transport(pkt, (void *)udp, &sum) || fold(sum) != 0xFFFF;
}

INLINE bool header_is_sound(const struct packet *pkt)
{
	return is_ipv6(pkt) || fold(sum_words(&pkt->ipv4, 5) + (has_option(pkt) ? sum_option(&pkt->mark) : 0)) == 0xFFFF;
}

/* The kernel loses a redirect to a port that cannot take it, and says nothing. But delivered.c then does not run. */
INLINE bool delivers(u32 lane)
{
	u64 now = bpf_jiffies64(), *waiting_since = bpf_map_lookup_elem(MAP(SLOT_UNDELIVERED), &lane);

	if (waiting_since && !*waiting_since)
		*waiting_since = now;
	return waiting_since && now - *waiting_since < PATIENCE_TICKS;
}

INLINE enum counter find_way(const struct packet *pkt, const struct flow *flow, struct redirect *way)
{
	struct bpf_fib_lookup fib;
	u64 length = length_without_option(pkt);
	long status = find_route(&fib, pkt, length + (CARRIER_GROWS_PACKETS ? option_size(pkt) : 0), ONWARD);

	way->room = TRACEABLE;
	if (CARRIER_GROWS_PACKETS && status == BPF_FIB_LKUP_RET_FRAG_NEEDED) {
		way->room = untraced_exceeds_mtu;
		status = find_route(&fib, pkt, length, ONWARD);
	}
	if (status != BPF_FIB_LKUP_RET_SUCCESS || fib.ifindex == port_index(pkt->ctx))
		return forwarding_kernel_route;
	way->port = find_port(fib.ifindex);
	if (!port_is(&way->port, PORT_TAKES_REDIRECT) || port_is(&way->port, PORT_HELD))
		return forwarding_kernel_port;
	__builtin_memcpy(way->macs, (const u16 *)fib.dmac, 6);
	__builtin_memcpy((u16 *)way->macs + 3, (const u16 *)fib.smac, 6);

	u64 flow_hash = hash_flow(flow);
	u64 permit = permit_for(pkt, flow_hash, port_index(pkt->ctx), fib.ifindex, way->macs, pkt->ttl - 1);

	if (!covers(*permit_slot(flow_hash), permit, length))
		return forwarding_kernel_check;
	return delivers(way->port.lane) ? forwarding_redirected : forwarding_kernel_port;
}

/* `forwarding_redirected`, with `way` filled in, or the reason to leave the packet to the kernel. */
INLINE enum counter plan_redirect(const struct packet *pkt, const struct port *in, const struct flow *flow,
				  struct redirect *way)
{
	/* On any other carrier, an option is someone else's. */
	if (pkt->link_size != sizeof(struct ethernet) || pkt->traits & HAS_EXTRAS ||
	    (has_option(pkt) && KIND != KIND_OPTION_T && KIND != KIND_OPTION_D) ||
	    pkt->dst_mac != port_mac(in) || !header_is_sound(pkt))
		return forwarding_kernel_special_packet;
	if (!port_is(in, PORT_MAY_REDIRECT))
		return forwarding_kernel_policy;
	if (hide_value(checksum_is_pending(pkt, in)))
		return forwarding_kernel_checksum_pending;
	return find_way(pkt, flow, way);
}

/* Do a router's work on the headers. */
INLINE int redirect(context *ctx, const struct redirect *way)
{
	struct ethernet *eth = frame_start(ctx);
	struct ipv4 *ipv4 = (void *)(eth + 1);

	if ((void *)(ipv4 + 1) > frame_end(ctx))
		return CARRY_ON; /* Only for the verifier. */
	if (ipv4->version_length >> 4 == 6) {
		((struct ipv6 *)ipv4)->ttl--;
	} else {
		patch_checksum(ipv4, ipv4->ttl, ipv4->ttl - 1);
		ipv4->ttl--;
	}
	__builtin_memcpy((u32 *)eth, way->macs, sizeof(way->macs));
	return bpf_redirect_map(MAP(SLOT_LANES), way->port.lane, XDP_DROP);
}
