/* From a frame to a `struct packet`, or to the reason why it cannot be traced. Nothing here writes. */
#pragma once
#include "hash.h"
#include "tcp_options.h"
#if LOOKS_INTO_TUNNELS
#include "tunnel.h"
#endif

#define MAX_EXTENSIONS 3

#ifndef READS_BIG_IPV6
#define READS_BIG_IPV6 (HOOK_TC && WIRE == 3)
#endif

/* All the bytes from the IP header on. */
INLINE u64 bytes_held(const struct packet *pkt, void *ip, void *end)
{
	return HOOK_TC ? frame_size(pkt->ctx) - pkt->link_size : end - ip;
}

INLINE bool claims_too_much(const struct packet *pkt, void *ip, void *end)
{
	return pkt->length > bytes_held(pkt, ip, end) && !is_cut(pkt);
}

INLINE enum counter parse_ipv4(struct packet *pkt, struct ipv4 *ip, void *end)
{
	struct option_ipv4 *option = (void *)(ip + 1);

	if (UNLIKELY(!FITS(ip, end)))
		return untraced_malformed;

	u64 header_size = sizeof(*ip);

	pkt->ipv4 = *ip;
	pkt->length = swap16(ip->length);
	if (UNLIKELY(!pkt->length && segment_size(pkt->ctx)))
		pkt->length = bytes_held(pkt, ip, end); /* BIG TCP: too long for the field. */
	if (UNLIKELY(ip->version_length != 0x45)) {
		header_size = (ip->version_length & 15) * 4;
		if (ip->version_length >> 4 != 4 || header_size < sizeof(*ip))
			return untraced_malformed;
	}
	if (UNLIKELY(pkt->length < header_size || claims_too_much(pkt, ip, end)))
		return untraced_malformed;
	if (UNLIKELY(header_size > sizeof(*ip))) {
		u64 traits = HAS_EXTRAS;

		if (header_size >= sizeof(*ip) + sizeof(*option) && FITS(option, end) &&
		    option->type == OPTION_TYPE_IPV4 && option->length == sizeof(*option)) {
			pkt->mark = option->mark;
			traits = header_size > sizeof(*ip) + sizeof(*option) ? HAS_OPTION | HAS_EXTRAS : HAS_OPTION;
		}
		pkt->traits |= traits;
	}
	pkt->ttl = ip->ttl;
	pkt->proto = ip->proto;
	pkt->transport_length = pkt->length - header_size;

	if (UNLIKELY((ip->dst & 0xFF) >= 224))
		return untraced_multicast;
	if (LIKELY(!(ip->fragment & swap16(IP_FRAGMENT_BITS))))
		return TRACEABLE;
	/* A router further on may put it together again, and its path must not lack the switches in between. */
	if (WIRE < 3 || ip->proto != PROTO_TCP || ip->fragment & swap16(IP_FRAGMENT_OFFSET) || is_in_tunnel(pkt))
		return untraced_fragment;
	pkt->traits |= IS_CUT;
	return TRACEABLE;
}

INLINE bool is_link_local(const u32 *address)
{
	return (address[0] & swap16(0xFFC0)) == swap16(0xFE80);
}

INLINE enum counter parse_ipv6(struct packet *pkt, struct ipv6 *ip, void *end)
{
	struct option_ipv6 *option = (void *)(ip + 1);
	struct jumbo *jumbo = (void *)(ip + 1);

	pkt->traits |= IS_IPV6;
	if (!FITS(ip, end) || (ip->flow & 0xF0) != 0x60)
		return untraced_malformed;
	pkt->ipv6 = *ip;
	pkt->length = sizeof(*ip) + swap16(ip->payload_length);
	if (segment_size(pkt->ctx) && (!ip->payload_length || pkt->length > 0xFFFF)) { /* BIG TCP */
		if (!READS_BIG_IPV6)
			return untraced_merged; /* It has no room for the option. */
		pkt->length = bytes_held(pkt, ip, end);
	} else if (claims_too_much(pkt, ip, end) || pkt->length > 0xFFFF) {
		return untraced_malformed;
	}

	u64 header_size = sizeof(*ip);

	pkt->ttl = ip->ttl;
	pkt->proto = ip->next;
	if (ip->next == PROTO_HOP_BY_HOP && pkt->length >= sizeof(*ip) + sizeof(*option) && FITS(option, end) &&
	    option->header.length == 1 && option->type == OPTION_TYPE_IPV6 && option->length == sizeof(option->mark) &&
	    option->pad_type == 1 && option->pad_length == 4) {
		pkt->traits |= HAS_OPTION;
		pkt->mark = option->mark;
		pkt->proto = pkt->after_option = option->header.next;
		header_size += sizeof(*option);
	} else if (READS_BIG_IPV6 && ip->next == PROTO_HOP_BY_HOP && !ip->payload_length && FITS(jumbo, end) &&
		   !jumbo->header.length && jumbo->type == OPTION_TYPE_JUMBO) {
		pkt->traits |= HAS_JUMBO;
		pkt->proto = jumbo->header.next;
		header_size += sizeof(*jumbo);
	}
	if ((ip->dst[0] & 0xFF) == 0xFF)
		return untraced_multicast;
	if (is_link_local(ip->src) || is_link_local(ip->dst))
		return untraced_link_local;

	bool has_no_room = pkt->proto == PROTO_HOP_BY_HOP; /* For the option: a packet may have only one. */

	if (has_no_room && (WIRE < 3 || has_option(pkt)))
		return untraced_no_room;

#pragma unroll
	for (int i = 0; i < MAX_EXTENSIONS; i++) {
		if (pkt->proto != PROTO_DESTINATION && pkt->proto != PROTO_ROUTING && !(has_no_room && !i))
			break;

		struct extension *extension = (void *)ip + (hide_value(header_size) & 0x1FFF);

		if (!FITS(extension, end))
			return untraced_malformed;
		pkt->traits |= HAS_EXTRAS;
		pkt->proto = extension->next;
		header_size += 8 * (extension->length + 1);
	}
	if (header_size > pkt->length)
		return untraced_malformed;
	pkt->transport_length = pkt->length - header_size;
	if (has_no_room && pkt->proto != PROTO_TCP)
		return untraced_no_room;
	return pkt->proto == PROTO_FRAGMENT ? untraced_fragment : TRACEABLE;
}

/* Find the IP header behind the Ethernet header and its tags. */
INLINE enum counter parse_ethernet(struct packet *pkt, struct ethernet *eth, void *end, u64 *type)
{
	if (UNLIKELY(!FITS(eth, end)))
		return untraced_malformed;
	pkt->dst_mac = *(u64 *)eth << 16 >> 16;
	*type = eth->type;
	if (LIKELY(*type == swap16(TYPE_IPV4)))
		return TRACEABLE;

#pragma unroll
	for (int i = 1; i <= MAX_VLAN_TAGS; i++) {
		const u16 *inner = (void *)&eth->type + i * VLAN_TAG_SIZE;

		if (*type != swap16(TYPE_VLAN) && *type != swap16(TYPE_QINQ))
			break;
		if (!FITS(inner, end))
			return untraced_malformed;
		pkt->link_size += VLAN_TAG_SIZE;
		*type = *inner;
	}
	return TRACEABLE;
}

INLINE enum counter parse_network(struct packet *pkt, bool is_ethernet)
{
	context *ctx = pkt->ctx;
	u64 type = network_type(ctx);

	pkt->link_size = HOOK_TC && !is_ethernet ? tunnel_header_size(ctx) : sizeof(struct ethernet);
	gather_headers(ctx, pkt->link_size);

	void *start = frame_start(ctx), *end = frame_end(ctx);
	enum counter verdict = HOOK_TC && !is_ethernet ? TRACEABLE : parse_ethernet(pkt, start, end, &type);

	if (UNLIKELY(verdict != TRACEABLE))
		return verdict;
	pkt->link_size = hide_value(pkt->link_size);
#if LOOKS_INTO_TUNNELS
	u64 outer_ttl = hide_value(enter_tunnel(pkt, &type));

	type = hide_value(type);
	pkt->traits = hide_value(pkt->traits);
	pkt->link_size = hide_value(pkt->link_size);
	start = frame_start(ctx) + (unlinked_copy(pkt->link_size) & DEEPEST_INNER_HEADER);
	end = frame_end(ctx);
#else
	start += unlinked_copy(pkt->link_size) & MAX_LINK_SIZE;
#endif
	if (LIKELY(type == swap16(TYPE_IPV4)))
		verdict = parse_ipv4(pkt, start, end);
	else if (type != swap16(TYPE_IPV6))
		return untraced_not_ip;
	else
		verdict = READS_IPV6 ? parse_ipv6(pkt, start, end) : untraced_ipv6_needs_option;
#if LOOKS_INTO_TUNNELS
	pkt->ttl = ttl_in_tunnel(unlinked_copy(pkt->ttl), outer_ttl);
#endif
	return UNLIKELY(verdict == TRACEABLE && pkt->dst_mac & 1) ? untraced_multicast : verdict;
}

/* Other protocols stay untouched, above all AH, which signs the IPv4 ID and the options. */
INLINE enum counter parse_transport(struct packet *pkt)
{
	if (LIKELY(is_tcp(pkt))) {
		const struct tcp *tcp = find_transport(pkt, sizeof(*tcp));

		if (UNLIKELY(!tcp))
			return untraced_malformed;

		u64 header_size = (tcp->offset >> 4) * 4;

		pkt->sport = tcp->sport;
		pkt->dport = tcp->dport;
		pkt->tcp_flags = tcp->flags;
		pkt->payload_size = pkt->transport_length > header_size ? pkt->transport_length - header_size : 0;
		digest_tcp(pkt, tcp);
		return WIRE == 3 ? choose_urgent(pkt, tcp) : TRACEABLE;
	}
	if (!is_udp(pkt) && pkt->proto != (is_ipv6(pkt) ? PROTO_ICMP6 : PROTO_ICMP))
		return untraced_other_protocol;

	const struct udp *udp = find_transport(pkt, sizeof(*udp));
	const struct icmp *icmp = (void *)udp;
	u64 detail = 0;

	if (!udp)
		return untraced_malformed;
	if (is_udp(pkt)) {
		pkt->sport = udp->sport;
		pkt->dport = udp->dport;
	} else if (is_ipv6(pkt) ? (icmp->type & ~1) == 128 : (icmp->type & ~8) == 0) {
		pkt->sport = icmp->id;
		detail = icmp->type | icmp->sequence << 8;
	} else {
		return untraced_icmp_control; /* Errors quote headers that a NAT rewrites. */
	}
	pkt->payload_size = pkt->transport_length - sizeof(*udp);
	digest_datagram(pkt, udp, detail);
	return TRACEABLE;
}

INLINE enum counter parse(struct packet *pkt, bool is_ethernet)
{
	enum counter verdict = hide_value(parse_network(pkt, is_ethernet));

	pkt->traits = hide_value(pkt->traits);
	pkt->link_size = hide_value(pkt->link_size);
	pkt->length = hide_value(pkt->length);
	pkt->transport_length = hide_value(pkt->transport_length);
	pkt->proto = hide_value(pkt->proto);
	pkt->ttl = hide_value(pkt->ttl);
	if (LIKELY(verdict == TRACEABLE))
		verdict = hide_value(parse_transport(pkt));
	if (WIRE == 3)
		pkt->traits = hide_value(pkt->traits);
	pkt->payload_size = hide_value(pkt->payload_size);
	pkt->tcp_flags = hide_value(pkt->tcp_flags);
	pkt->segment_size = segment_size(pkt->ctx);
	if (HOOK_TC)
		pkt->segment_size = hide_value(pkt->segment_size < pkt->payload_size ? pkt->segment_size : 0);
	return verdict;
}
