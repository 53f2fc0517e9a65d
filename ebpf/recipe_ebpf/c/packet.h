/* What is known of a packet once it has been read. It holds no pointer into the frame, so writes leave it valid. */
#pragma once
#include "counters.h"
#include "hook.h"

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
};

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
