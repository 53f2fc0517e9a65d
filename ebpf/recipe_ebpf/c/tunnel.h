/* Finding the packet inside one of the code's tunnels. Nothing here writes. Whatever is not plainly such a tunnel's
 * packet is left to be taken for what its outer headers say.
 */
#pragma once
#include "checksum.h"
#include "packet.h"

enum { TUNNEL_VXLAN = 1, TUNNEL_GENEVE, TUNNEL_IPIP, TUNNEL_GRE };

#define VXLAN_HAS_VNI 0x08
#define VXLAN_HAS_POLICY 0x80
#define VXLAN_REMOTE_CHECKSUM 0x20 /* The far end finishes the inner checksum, though the outer one is done. */
#define GENEVE_IS_CONTROL 0x80
#define GRE_HAS_CHECKSUM 0x8000
#define GRE_HAS_KEY 0x2000
#define GRE_HAS_SEQUENCE 0x1000
#define DEEPEST_INNER_HEADER 511 /* Geneve's options take up to 252 bytes. */
#define LONGEST_PADDING 18 /* Of a short Ethernet frame. */

/* How far the headers have been read. Offsets are from the start of the frame. */
struct descent {
	u64 at, end, next; /* The last is a protocol after an IP header, and a type after the others. */
	u64 address_sum, ttl, traits;
};

struct udp_tunnel {
	struct udp udp;
	u8 flags, more_flags;
	u16 type; /* Geneve only. */
	u32 vni; /* And a byte that is reserved. */
};

INLINE bool pass_outer_ipv4(context *ctx, struct descent *way, const struct ipv4 *ip)
{
	if (!FITS(ip, frame_end(ctx)) || ip->version_length < 0x45 || ip->version_length > 0x4F ||
	    ip->fragment & swap16(IP_FRAGMENT_OFFSET) || (ip->dst & 0xFF) >= 224)
		return false;
	way->end = way->at + swap16(ip->length);
	way->at += (ip->version_length & 15) * 4;
	way->next = ip->proto;
	way->address_sum = (u64)ip->src + ip->dst;
	way->ttl = ip->ttl;
	way->traits |= (ip->fragment & swap16(IP_FRAGMENT_BITS) ? IS_CUT : 0) |
		       (ip->version_length > 0x45 ? OUTER_MAY_BE_PENDING : 0); /* A source route changes the sum. */
	return true;
}

/* Linux's tunnels over IPv6 put their nesting limit into a destination header. */
INLINE bool pass_outer_ipv6(context *ctx, struct descent *way, const struct ipv6 *ip)
{
	if (!FITS(ip, frame_end(ctx)) || (ip->flow & 0xF0) != 0x60 || (ip->dst[0] & 0xFF) == 0xFF)
		return false;
	way->at += sizeof(*ip);
	way->end = way->at + swap16(ip->payload_length);
	way->next = ip->next;
	way->address_sum = sum_words(ip->src, 8);
	way->ttl = ip->ttl;
#pragma unroll
	for (int i = 0; i < 2; i++) {
		struct {
			struct extension header;
			u16 fragment;
		} first;
		u64 next = unlinked_copy(way->next);

		if (next != PROTO_DESTINATION && next != PROTO_FRAGMENT)
			break;
		if (!read_bytes(ctx, way->at, &first, sizeof(first)) || first.header.length ||
		    (next == PROTO_FRAGMENT && first.fragment & swap16(IP_FRAGMENT_OFFSET << 3)))
			return false;
		way->traits |= next == PROTO_FRAGMENT ? IS_CUT : 0;
		way->next = first.header.next;
		way->at += 8;
	}
	return true;
}

INLINE bool pass_udp(context *ctx, struct descent *way)
{
	struct udp_tunnel header;

	if (!read_bytes(ctx, way->at, &header, sizeof(header)))
		return false;

	u64 port = swap16(header.udp.dport), kind;

	way->at += sizeof(header);
	if (IS_VXLAN_PORT(port)) {
		if ((header.flags & ~VXLAN_HAS_POLICY) != VXLAN_HAS_VNI || header.more_flags & VXLAN_REMOTE_CHECKSUM)
			return false;
		kind = TUNNEL_VXLAN;
		way->next = swap16(TYPE_ETHERNET);
	} else if (IS_GENEVE_PORT(port) && !(header.flags >> 6) && !(header.more_flags & GENEVE_IS_CONTROL)) {
		kind = TUNNEL_GENEVE;
		way->next = header.type;
		way->at += 4 * header.flags;
	} else {
		return false;
	}
	way->traits |= kind << TUNNEL_KIND_SHIFT | (u64)(swap32(header.vni) >> 8) << VNI_SHIFT;
	if (header.udp.checksum == fold(way->address_sum + swap16(PROTO_UDP) + header.udp.length))
		way->traits |= OUTER_MAY_BE_PENDING;
	return true;
}

INLINE bool pass_gre(context *ctx, struct descent *way)
{
	struct {
		u16 flags, type;
		u32 words[2];
	} header;

	if (!read_bytes(ctx, way->at, &header, sizeof(header)))
		return false;

	u64 flags = swap16(header.flags), has_checksum = flags >> 15, has_key = flags >> 13 & 1;

	if (unlinked_copy(flags) & ~(GRE_HAS_CHECKSUM | GRE_HAS_KEY | GRE_HAS_SEQUENCE))
		return false;

	u64 key = has_key * swap32(unlinked_copy(has_checksum) ? header.words[1] : header.words[0]);

	way->at += 4 * (1 + has_checksum + has_key + (flags >> 12 & 1));
	way->next = header.type;
	way->traits |= TUNNEL_GRE << TUNNEL_KIND_SHIFT | key << VNI_SHIFT;
	way->traits |= has_checksum * OUTER_MAY_BE_PENDING * !(u16)header.words[0];
	return true;
}

INLINE bool pass_tunnel_header(context *ctx, struct descent *way)
{
	u64 proto = unlinked_copy(way->next);

	if (HAS_UDP_TUNNELS && proto == PROTO_UDP)
		return pass_udp(ctx, way);
	if (HAS_GRE && proto == PROTO_GRE)
		return pass_gre(ctx, way);
	if (!HAS_IPIP || (proto != PROTO_IPV4 && proto != PROTO_IPV6))
		return false;
	way->traits |= TUNNEL_IPIP << TUNNEL_KIND_SHIFT;
	way->next = proto == PROTO_IPV4 ? swap16(TYPE_IPV4) : swap16(TYPE_IPV6);
	return true;
}

INLINE bool pass_inner_ethernet(context *ctx, struct descent *way)
{
	u16 types[3]; /* The frame's own, a VLAN's number, and the type behind that. */

	if (unlinked_copy(way->next) != swap16(TYPE_ETHERNET))
		return true;
	if (!read_bytes(ctx, way->at + __builtin_offsetof(struct ethernet, type), types, sizeof(types)))
		return false;

	bool is_tagged = types[0] == swap16(TYPE_VLAN);

	way->at += sizeof(struct ethernet) + VLAN_TAG_SIZE * is_tagged;
	way->next = is_tagged ? types[2] : types[0];
	return true;
}

/* The size of its IP and transport headers, or 0 unless there is an IP packet that fills the outer one. */
INLINE u64 check_inner_packet(context *ctx, const struct descent *way)
{
	struct {
		u8 version_length, tos;
		u16 ipv4_length, ipv6_length;
		u8 ipv6_next, unused;
	} ip;
	u64 length, headers = sizeof(struct tcp);

	if (!read_bytes(ctx, way->at, &ip, sizeof(ip)))
		return 0;
	if (unlinked_copy(way->next) == swap16(TYPE_IPV4) && ip.version_length >> 4 == 4) {
		length = swap16(ip.ipv4_length);
		headers += (ip.version_length & 15) * 4;
	} else if (unlinked_copy(way->next) == swap16(TYPE_IPV6) && ip.version_length >> 4 == 6) {
		length = sizeof(struct ipv6) + swap16(ip.ipv6_length);
		headers += ip.ipv6_next == PROTO_TCP || ip.ipv6_next == PROTO_UDP ? sizeof(struct ipv6) : 128;
	} else {
		return 0;
	}

	/* UDP's own GSO and GRO put several of a tunnel's packets behind one header. Only the first is looked at. */
	s64 spare = way->end - way->at - hide_value(length);
	bool fills = spare >= 0 ? spare <= LONGEST_PADDING || segment_size(ctx) : unlinked_copy(way->traits) & IS_CUT;

	return fills && way->end <= frame_size(ctx) ? hide_value(headers) : 0;
}

/* The underlay lowers only the outer TTL. Either one shows that this is not the first hop. */
INLINE u64 ttl_in_tunnel(u64 inner, u64 outer)
{
	return outer && !hops_before(inner) ? outer : inner;
}

INLINE void hide_descent(struct descent *way)
{
	way->at = hide_value(way->at);
	way->end = hide_value(way->end);
	way->next = hide_value(way->next);
	way->traits = hide_value(way->traits);
	way->address_sum = hide_value(way->address_sum);
}

/* If the packet is a tunnel's, move `link_size` and `type` on to the inner one. Returns the outer TTL then, else 0. */
INLINE u64 enter_tunnel(struct packet *pkt, u64 *type)
{
	context *ctx = pkt->ctx;
	const void *ip = frame_start(ctx) + (unlinked_copy(pkt->link_size) & MAX_LINK_SIZE);
	struct descent way = { .at = pkt->link_size, .traits = IN_TUNNEL | pkt->link_size << OUTER_OFFSET_SHIFT };

	if (unlinked_copy(*type) == swap16(TYPE_IPV4) ? !pass_outer_ipv4(ctx, &way, ip) :
	    unlinked_copy(*type) != swap16(TYPE_IPV6) || !pass_outer_ipv6(ctx, &way, ip))
		return 0;
	if (LIKELY(unlinked_copy(way.next) == PROTO_TCP))
		return 0;
	hide_descent(&way);
	if (!pass_tunnel_header(ctx, &way))
		return 0;
	hide_descent(&way);
	if (!pass_inner_ethernet(ctx, &way))
		return 0;
	hide_descent(&way);

	u64 wanted = way.at + check_inner_packet(ctx, &way);

	if (wanted == way.at || unlinked_copy(way.at) > DEEPEST_INNER_HEADER)
		return 0;
	gather(ctx, wanted < way.end ? wanted : way.end);
	pkt->link_size = way.at;
	pkt->traits = way.traits;
	*type = way.next;
	return way.ttl;
}
