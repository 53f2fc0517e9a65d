/* What is known of a packet once it has been read. It holds no pointer into the frame, so writes leave it valid. */
#pragma once
#include "checksum.h"
#include "counters.h"
#include "hook.h"

#ifndef WIRE /* A program that reads no mark. */
#define WIRE 1
#define TUNNELS 0
#endif

struct packet {
	context *ctx;
	union {
		struct ipv4 ipv4;
		struct ipv6 ipv6;
	};
	struct mark mark;
	u8 after_option; /* IPv6: the next header. */
	u64 dst_mac; /* 0 on a device without Ethernet headers. */
	u64 link_size;
	u64 length; /* From the IP header on, without Ethernet padding. */
	u64 transport_length, payload_size;
	u64 segment_size; /* If GSO or GRO holds several packets in this one, the payload of each; else 0. */
	u64 sport, dport; /* Network order. An echo has its identifier in `sport`. */
	u64 proto, ttl, tcp_flags;
	u64 digest, end_digest; /* See hash.h. */
	u64 traits;
};

enum {
	IS_IPV6 = 1,
	HAS_OPTION = 2,
	HAS_EXTRAS = 4, /* Someone else's options or extension headers. */
	HAS_JUMBO = 8, /* None of its segments will have that header. */
	USES_URGENT = 16, /* On wire 3: its mark is in TCP's urgent pointer, whatever the switch's carrier. */
	IS_CUT = 32, /* A first fragment. */
	IN_TUNNEL = 64, /* All else is of the inner packet, and `link_size` is where that begins. */
	OUTER_MAY_BE_PENDING = 128, /* The tunnel's own checksum may be left to an offload. */
};

/* In a tunnel, `traits` also holds these. The largest switches have no room for more members. */
#define OUTER_OFFSET_SHIFT 8
#define TUNNEL_KIND_SHIFT 16
#define VNI_SHIFT 32

#ifdef HOOK_COPY
#define LOOKS_INTO_TUNNELS 0 /* A router drops the outer packet. */
#else
#define LOOKS_INTO_TUNNELS TUNNELS
#endif

#define FITS(header, end) ((void *)((header) + 1) <= (end))

INLINE bool uses_urgent(const struct packet *pkt)
{
	return WIRE == 3 && unlinked_copy(pkt->traits) & USES_URGENT;
}

INLINE bool is_cut(const struct packet *pkt)
{
	return WIRE == 3 && unlinked_copy(pkt->traits) & IS_CUT;
}

INLINE bool is_in_tunnel(const struct packet *pkt)
{
	return LOOKS_INTO_TUNNELS && unlinked_copy(pkt->traits) & IN_TUNNEL;
}

/* Senders start at 64, 128 or 255. */
INLINE u64 hops_before(u64 ttl)
{
	return ttl <= 128 ? -ttl & 63 : 255 - ttl;
}

INLINE bool is_ipv6(const struct packet *pkt)
{
	return READS_IPV6 && unlinked_copy(pkt->traits) & IS_IPV6;
}

INLINE bool has_option(const struct packet *pkt)
{
	return unlinked_copy(pkt->traits) & HAS_OPTION;
}

INLINE bool is_tcp(const struct packet *pkt)
{
	return unlinked_copy(pkt->proto) == PROTO_TCP;
}

INLINE bool is_udp(const struct packet *pkt)
{
	return unlinked_copy(pkt->proto) == PROTO_UDP;
}

INLINE bool is_merged(const struct packet *pkt)
{
	return HOOK_TC && unlinked_copy(pkt->segment_size);
}

/* The length of the packet, or of the longest that it will be split into. */
INLINE u64 wire_length(const struct packet *pkt)
{
	return is_merged(pkt) ? pkt->length - pkt->payload_size + pkt->segment_size : pkt->length;
}

INLINE u64 transport_offset(const struct packet *pkt)
{
	return pkt->link_size + pkt->length - pkt->transport_length;
}

/* NULL unless `size` bytes of it can be read. */
INLINE void *find_transport(const struct packet *pkt, const int size)
{
	u64 offset = transport_offset(pkt);

	if (!__builtin_constant_p(offset))
		OPAQUE(offset);

	void *header = frame_start(pkt->ctx) + (offset & 0x1FFF);

	return LIKELY(header + size <= frame_end(pkt->ctx) && pkt->transport_length >= size) ? header : NULL;
}

/* What a TCP or UDP checksum holds while it is left to an offload. Never 0. */
INLINE u16 sum_pseudo_header(const struct packet *pkt)
{
	u64 sum = is_ipv6(pkt) ? sum_words(pkt->ipv6.src, 8) : (u64)pkt->ipv4.src + pkt->ipv4.dst;

	return fold(sum + swap16(pkt->proto) + swap16(pkt->transport_length));
}

INLINE bool looks_pending(const struct packet *pkt, const struct tcp *tcp)
{
	return !tcp || (tcp->checksum ?: 0xFFFF) == sum_pseudo_header(pkt);
}
