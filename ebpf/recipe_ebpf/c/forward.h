/* Forwarding in XDP. Whatever is not plainly routine goes to the kernel, already encoded. */
#pragma once
#include "checksum.h"
#include "route.h"

/* A sender on a veth may have left the checksum to an offload, which a redirect would lose.
 * The field then holds just the sum of the pseudo-header.
 */
INLINE bool checksum_is_pending(const struct packet *pkt)
{
	u64 sum = pkt->is_ipv6 ? sum_words(pkt->ipv6->src, 8) : sum_words(&pkt->ipv4->src, 2);
	u16 pseudo = fold(sum + swap16(pkt->proto) + swap16(pkt->transport_length));

	if (is_tcp(pkt))
		return ((struct tcp *)pkt->transport)->checksum == pseudo;
	return pkt->proto == PROTO_UDP && ((struct udp *)pkt->transport)->checksum == pseudo;
}

/* Whether the kernel would accept the header: a right checksum, and a source that can be real. */
INLINE bool is_sound(const struct packet *pkt)
{
	if (pkt->is_ipv6)
		return pkt->ipv6->src[0] && (pkt->ipv6->src[0] & 0xFF) != 0xFF;

	u64 first_byte = pkt->ipv4->src & 0xFF;
	u64 sum = sum_words(pkt->ipv4, 5) + (pkt->mark ? sum_words(pkt->ipv4 + 1, 2) : 0);

	return fold(sum) == 0xFFFF && first_byte && first_byte != 127 && first_byte < 224;
}

/* `forwarding_redirected` if the packet itself is no obstacle. Call it before the packet is resized. */
INLINE enum counter check_forwardable(const struct packet *pkt)
{
	if (pkt->link_size != sizeof(struct ethernet) || pkt->has_extras || !is_sound(pkt))
		return forwarding_kernel_special_packet;
	return checksum_is_pending(pkt) ? forwarding_kernel_checksum_pending : forwarding_redirected;
}

/* Do a router's work on the headers, if the route allows a redirect. */
INLINE enum counter prepare_redirect(struct xdp_md *ctx, const struct route *route)
{
	if (route->status != BPF_FIB_LKUP_RET_SUCCESS || route->fib.ifindex == ctx->ingress_ifindex)
		return forwarding_kernel_route;

	const struct port *in = find_port(ctx->ingress_ifindex), *out = find_port(route->fib.ifindex);

	if (!in || !out || (out->flags & (PORT_TAKES_REDIRECT | PORT_HELD)) != PORT_TAKES_REDIRECT)
		return forwarding_kernel_port;

	struct ethernet *eth = (void *)(long)ctx->data;
	struct ipv4 *ipv4 = (void *)(eth + 1);

	if ((void *)(ipv4 + 1) > (void *)(long)ctx->data_end || eth->dst[0] != in->mac[0] ||
	    eth->dst[1] != in->mac[1] || eth->dst[2] != in->mac[2])
		return forwarding_kernel_special_packet; /* Not addressed to this router. */

	if (ipv4->version_length >> 4 == 6) {
		((struct ipv6 *)ipv4)->ttl--;
	} else {
		patch_checksum(ipv4, ipv4->ttl, ipv4->ttl - 1);
		ipv4->ttl--;
	}
	__builtin_memcpy(eth->dst, (const u16 *)route->fib.dmac, sizeof(eth->dst));
	__builtin_memcpy(eth->src, (const u16 *)route->fib.smac, sizeof(eth->src));
	return forwarding_redirected;
}
