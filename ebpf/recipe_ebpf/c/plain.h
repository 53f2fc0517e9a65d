/* Reading the packets that are nearly all of a router's traffic: whole, untagged TCP without IP options, for this router.
 *
 * What parse.h must work out is a constant here, and so the compiler leaves out most of what a switch does with it.
 * These functions only choose. The switch's answer to a packet is the same whichever way it was read.
 */
#pragma once
#include "checksum.h"
#include "port.h"
#include "tcp_options.h"
#include "tunnel.h"

#define PLAIN_IPV4 0x45

INLINE bool is_plainly_for_us(context *ctx, const struct port *in)
{
	const struct ethernet *eth = frame_start(ctx);

	return FITS(eth, frame_end(ctx)) && !port_is(in, PORT_NO_ETHERNET | PORT_OVERTAKEN) &&
	       *(const u64 *)eth << 16 == port_mac(in) << 16;
}

/* `at` is where the IP header begins. */
INLINE bool read_plain_tcp(struct packet *pkt, const int at, const bool is_ipv6)
{
	const struct ipv4 *ipv4 = frame_start(pkt->ctx) + at;
	const struct ipv6 *ipv6 = (const void *)ipv4;
	const u64 ip_size = is_ipv6 ? sizeof(*ipv6) : sizeof(*ipv4);
	const struct tcp *tcp = (const void *)ipv4 + ip_size;

	if (!FITS(tcp, frame_end(pkt->ctx)) || ((const u16 *)ipv4)[-1] != swap16(is_ipv6 ? TYPE_IPV6 : TYPE_IPV4))
		return false;
	if (is_ipv6) {
		if ((ipv6->flow & 0xF0) != 0x60 || ipv6->next != PROTO_TCP || (u8)ipv6->src[0] == 0xFE || (u8)ipv6->dst[0] >= 0xFE)
			return false;
		pkt->ipv6 = *ipv6;
	} else {
		if (ipv4->version_length != PLAIN_IPV4 || ipv4->proto != PROTO_TCP ||
		    ipv4->fragment & swap16(IP_FRAGMENT_BITS) || (u8)ipv4->dst >= 224)
			return false;
		pkt->ipv4 = *ipv4;
	}

	u64 length = is_ipv6 ? ip_size + swap16(ipv6->payload_length) : swap16(ipv4->length);
	u64 headers = ip_size + (tcp->offset >> 4) * 4, size = segment_size(pkt->ctx);

	pkt->ttl = is_ipv6 ? ipv6->ttl : ipv4->ttl;
	if (length < headers || headers < ip_size + sizeof(*tcp) || at + length > frame_size(pkt->ctx) || pkt->ttl <= 1 ||
	    (is_ipv6 && length > 0xFFFF))
		return false;
	pkt->traits |= is_ipv6 ? IS_IPV6 : 0;
	pkt->proto = PROTO_TCP;
	pkt->link_size = at;
	pkt->length = length;
	pkt->transport_length = length - ip_size;
	pkt->payload_size = length - headers;
	pkt->segment_size = size < pkt->payload_size ? size : 0;
	pkt->sport = tcp->sport;
	pkt->dport = tcp->dport;
	pkt->tcp_flags = tcp->flags;
	if (WIRE < 3) {
		digest_tcp(pkt, tcp);
		return true;
	}

	const struct stamped_tcp *stamped = (const void *)tcp;

	if (!FITS(stamped, frame_end(pkt->ctx)) || headers != ip_size + sizeof(*stamped) ||
	    stamped->options != TIMESTAMPS_FIRST || tcp->flags & TCP_URG || !*(const u64 *)&stamped->stamp)
		return false;
	use_urgent(pkt, tcp, *(const u64 *)&stamped->stamp);
	return true;
}

struct plain_vxlan {
	struct ethernet eth;
	struct ipv4 ip;
	struct udp_tunnel header;
	struct ethernet inner;
} __attribute__((packed, aligned(2)));

/* Over IPv4, and with nothing after the inner packet. Either checksum may be pending only if it is merged. */
INLINE bool read_plain_vxlan(struct packet *pkt, const bool is_ipv6)
{
	const struct plain_vxlan *outer = frame_start(pkt->ctx);

	if (!FITS(outer, frame_end(pkt->ctx)) || outer->eth.type != swap16(TYPE_IPV4) || outer->ip.proto != PROTO_UDP ||
	    outer->ip.version_length != PLAIN_IPV4 || outer->ip.fragment & swap16(IP_FRAGMENT_BITS) ||
	    (u8)outer->ip.dst >= 224 || !IS_VXLAN_PORT(swap16(outer->header.udp.dport)) ||
	    outer->header.flags != VXLAN_HAS_VNI || outer->header.more_flags)
		return false;
	pkt->traits = IN_TUNNEL;
	if (!read_plain_tcp(pkt, sizeof(*outer), is_ipv6) ||
	    sizeof(outer->eth) + swap16(outer->ip.length) != sizeof(*outer) + pkt->length)
		return false;
	pkt->ttl = ttl_in_tunnel(pkt->ttl, outer->ip.ttl);
	return is_merged(pkt) || !looks_pending(pkt, find_transport(pkt, sizeof(struct tcp)));
}
