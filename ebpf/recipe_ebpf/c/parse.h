/* From a frame to a `struct packet`, or to the reason why it cannot be traced. Nothing here writes. */
#pragma once
#include "counters.h"
#include "headers.h"

#define MAX_VLAN_TAGS 2
#define MAX_EXTENSIONS 3

/* Its pointers die when the option is inserted or removed. */
struct packet {
	void *end;
	union {
		struct ipv4 *ipv4;
		struct ipv6 *ipv6;
	};
	void *transport;
	struct mark *mark; /* In our option, if the packet has one. */
	u64 link_size;
	u64 length; /* From the IP header on, without Ethernet padding. */
	u64 transport_length;
	u64 sport, dport; /* Network order; 0 for ICMP. */
	u64 echo_id;
	u64 proto, ttl;
	bool is_ipv6;
	bool has_extras; /* Someone else's options or extension headers. */
};

#define FITS(pkt, header) ((void *)((header) + 1) <= (pkt)->end)

/* The verifier forgets that parsing checked the length, so this checks it again. */
INLINE bool is_tcp(const struct packet *pkt)
{
	const struct tcp *tcp = pkt->transport;

	OPAQUE(tcp);
	return pkt->proto == PROTO_TCP && FITS(pkt, tcp);
}

INLINE bool is_icmp(const struct packet *pkt)
{
	return pkt->proto == (pkt->is_ipv6 ? PROTO_ICMP6 : PROTO_ICMP);
}

INLINE enum counter parse_ipv4(struct packet *pkt)
{
	struct ipv4 *ip = pkt->ipv4;
	struct option_ipv4 *option = (void *)(ip + 1);

	if (UNLIKELY(!FITS(pkt, ip)))
		return untraced_malformed;

	u64 header_size = sizeof(*ip);

	pkt->length = swap16(ip->length);
	if (UNLIKELY(ip->version_length != 0x45)) {
		header_size = (ip->version_length & 15) * 4;
		if (ip->version_length >> 4 != 4 || header_size < sizeof(*ip))
			return untraced_malformed;
	}
	if (UNLIKELY(pkt->length < header_size || pkt->length > pkt->end - (void *)ip))
		return untraced_malformed;
	if (UNLIKELY(header_size > sizeof(*ip))) {
		if (header_size >= sizeof(*ip) + sizeof(*option) && FITS(pkt, option) &&
		    option->type == OPTION_TYPE_IPV4 && option->length == sizeof(*option))
			pkt->mark = &option->mark;
		pkt->has_extras = header_size > sizeof(*ip) + (pkt->mark ? sizeof(*option) : 0);
	}
	pkt->ttl = ip->ttl;
	pkt->proto = ip->proto;
	pkt->transport = (void *)ip + header_size;
	pkt->transport_length = pkt->length - header_size;

	if (UNLIKELY((ip->dst & 0xFF) >= 224))
		return untraced_multicast;
	if (UNLIKELY(ip->fragment & swap16(IP_FRAGMENT_BITS)))
		return untraced_fragment;
	return TRACEABLE;
}

INLINE bool is_link_local(const u32 *address)
{
	return (address[0] & swap16(0xFFC0)) == swap16(0xFE80);
}

INLINE enum counter parse_ipv6(struct packet *pkt)
{
	struct ipv6 *ip = pkt->ipv6;
	struct option_ipv6 *option = (void *)(ip + 1);

	pkt->is_ipv6 = true;
	if (!FITS(pkt, ip) || (ip->flow & 0xF0) != 0x60)
		return untraced_malformed;
	pkt->length = sizeof(*ip) + swap16(ip->payload_length);
	if (pkt->length > pkt->end - (void *)ip || pkt->length > 0xFFFF)
		return untraced_malformed;

	u64 header_size = sizeof(*ip);

	pkt->ttl = ip->ttl;
	pkt->proto = ip->next;
	if (ip->next == PROTO_HOP_BY_HOP && pkt->length >= sizeof(*ip) + sizeof(*option) &&
	    FITS(pkt, option) && option->header.length == 1 && option->type == OPTION_TYPE_IPV6 &&
	    option->length == sizeof(option->mark) && option->pad_type == 1 && option->pad_length == 4) {
		pkt->mark = &option->mark;
		pkt->proto = option->header.next;
		header_size += sizeof(*option);
	}
	if ((ip->dst[0] & 0xFF) == 0xFF)
		return untraced_multicast;
	if (is_link_local(ip->src) || is_link_local(ip->dst))
		return untraced_link_local;
	if (pkt->proto == PROTO_HOP_BY_HOP)
		return untraced_no_room; /* A packet may have only one. */

#pragma unroll
	for (int i = 0; i < MAX_EXTENSIONS; i++) {
		struct extension *extension = (void *)ip + header_size;

		if (pkt->proto != PROTO_DESTINATION && pkt->proto != PROTO_ROUTING)
			break;
		if (!FITS(pkt, extension))
			return untraced_malformed;
		pkt->has_extras = true;
		pkt->proto = extension->next;
		header_size += 8 * (extension->length + 1);
	}
	if (header_size > pkt->length)
		return untraced_malformed;
	pkt->transport = (void *)ip + header_size;
	pkt->transport_length = pkt->length - header_size;
	return pkt->proto == PROTO_FRAGMENT ? untraced_fragment : TRACEABLE;
}

/* Other protocols stay untouched, above all AH, which signs the IPv4 ID and the options. */
INLINE enum counter parse_transport(struct packet *pkt)
{
	struct tcp *tcp = pkt->transport;
	struct udp *udp = pkt->transport;
	struct icmp *icmp = pkt->transport;

	if (LIKELY(pkt->proto == PROTO_TCP)) {
		if (UNLIKELY(pkt->transport_length < sizeof(*tcp) || !FITS(pkt, tcp)))
			return untraced_malformed;
	} else if (pkt->proto != PROTO_UDP && !is_icmp(pkt)) {
		return untraced_other_protocol;
	} else if (pkt->transport_length < sizeof(*udp) || !FITS(pkt, udp)) {
		return untraced_malformed;
	} else if (pkt->proto != PROTO_UDP) {
		/* Only echoes: errors quote headers that a NAT rewrites. */
		if (pkt->is_ipv6 ? (icmp->type & ~1) != 128 : (icmp->type & ~8) != 0)
			return untraced_icmp_control;
		pkt->echo_id = icmp->id;
		return TRACEABLE;
	}
	pkt->sport = udp->sport;
	pkt->dport = udp->dport;
	return TRACEABLE;
}

/* Find the headers again from blurred offsets. Otherwise the verifier would walk the rest of the
 * program once for each layout of tags, options and extension headers, and give up.
 */
INLINE bool merge_layouts(struct xdp_md *ctx, struct packet *pkt)
{
	pkt->link_size = blur(pkt->link_size) & 31;
	pkt->length = blur(pkt->length);
	pkt->transport_length = blur(pkt->transport_length);
	pkt->proto = blur(pkt->proto);
	pkt->ttl = blur(pkt->ttl);
	pkt->has_extras = blur(pkt->has_extras);
	pkt->ipv4 = (void *)(long)ctx->data + pkt->link_size;
	pkt->transport = (void *)pkt->ipv4 + ((pkt->length - pkt->transport_length) & 0x1FFF);

	if (!pkt->mark)
		return pkt->is_ipv6 ? FITS(pkt, pkt->ipv6) : FITS(pkt, pkt->ipv4);
	if (pkt->is_ipv6) {
		pkt->mark = &((struct option_ipv6 *)(pkt->ipv6 + 1))->mark;
		return FITS(pkt, (struct option_ipv6 *)(pkt->ipv6 + 1));
	}
	pkt->mark = &((struct option_ipv4 *)(pkt->ipv4 + 1))->mark;
	return FITS(pkt, pkt->mark);
}

INLINE enum counter parse(struct xdp_md *ctx, struct packet *pkt, const bool with_ipv6)
{
	struct ethernet *eth = (void *)(long)ctx->data;
	enum counter verdict;

	pkt->end = (void *)(long)ctx->data_end;
	if (UNLIKELY(!FITS(pkt, eth)))
		return untraced_malformed;

	u16 *type = &eth->type;

	pkt->link_size = sizeof(*eth);
	if (UNLIKELY(*type != swap16(TYPE_IPV4))) {
#pragma unroll
		for (int i = 0; i < MAX_VLAN_TAGS; i++) {
			if (*type != swap16(TYPE_VLAN) && *type != swap16(TYPE_QINQ))
				break;
			type += VLAN_TAG_SIZE / sizeof(*type);
			pkt->link_size += VLAN_TAG_SIZE;
			if (!FITS(pkt, type))
				return untraced_malformed;
		}
	}
	pkt->ipv4 = (void *)(type + 1);
	if (LIKELY(*type == swap16(TYPE_IPV4)))
		verdict = parse_ipv4(pkt);
	else if (*type != swap16(TYPE_IPV6))
		return untraced_not_ip;
	else
		verdict = with_ipv6 ? parse_ipv6(pkt) : untraced_ipv6_needs_option;

	if (UNLIKELY(verdict != TRACEABLE))
		return verdict;
	if (UNLIKELY(eth->dst[0] & 1))
		return untraced_multicast;
	/* A program without IPv6 is small enough to do without. */
	if (with_ipv6 && !merge_layouts(ctx, pkt)) {
		pkt->mark = NULL;
		return untraced_malformed;
	}
	return parse_transport(pkt);
}
