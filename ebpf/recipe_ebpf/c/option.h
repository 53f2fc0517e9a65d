/* The `option` carrier: putting the option into a packet and taking it out again. */
#pragma once
#include "checksum.h"
#include "hash.h"

struct ipv4_with_option {
	struct ipv4 ip;
	struct option_ipv4 option;
};

INLINE u64 option_size(const struct packet *pkt)
{
	return is_ipv6(pkt) ? sizeof(struct option_ipv6) : sizeof(struct option_ipv4);
}

INLINE u64 length_without_option(const struct packet *pkt)
{
	return wire_length(pkt) - (has_option(pkt) ? option_size(pkt) : 0);
}

/* The IPv4 option's share of the header checksum. */
INLINE u16 sum_option(const struct mark *mark)
{
	const u64 head = OPTION_TYPE_IPV4 | sizeof(struct option_ipv4) << 8;

	return fold(head + mark->codeword + mark->nonce + (mark->hop | mark->degree << 8));
}

INLINE void write_mark(const struct packet *pkt, const struct mark *mark)
{
	if (is_ipv6(pkt)) {
		overwrite(pkt->ctx, pkt->link_size + sizeof(struct ipv6) + 4, mark, sizeof(*mark));
		return;
	}

	struct ipv4_with_option headers = { pkt->ipv4, { OPTION_TYPE_IPV4, sizeof(headers.option), *mark } };

	patch_checksum(&headers.ip, sum_option(&pkt->mark), sum_option(mark));
	overwrite(pkt->ctx, pkt->link_size, &headers, sizeof(headers));
}

/* Lengthen the header by `bytes`, which may be negative. */
INLINE void resize_ipv4(struct ipv4 *ip, const int bytes)
{
	u16 before = fold(*(u32 *)ip);

	ip->version_length += bytes / 4;
	ip->length = swap16(swap16(ip->length) + bytes);
	patch_checksum(ip, before, fold(*(u32 *)ip));
}

INLINE bool insert_option(const struct packet *pkt, const struct mark *mark)
{
	if (is_ipv6(pkt)) {
		struct {
			struct ipv6 ip;
			struct option_ipv6 option;
		} headers = { pkt->ipv6, { { pkt->ipv6.next, 1 }, OPTION_TYPE_IPV6, sizeof(*mark), *mark, 1, 4 } };

		headers.ip.next = PROTO_HOP_BY_HOP;
		headers.ip.payload_length = swap16(swap16(headers.ip.payload_length) + sizeof(headers.option));
		return replace_header(pkt->ctx, pkt->link_size, sizeof(headers.option), &headers, sizeof(headers));
	}

	struct ipv4_with_option headers = { pkt->ipv4, { OPTION_TYPE_IPV4, sizeof(headers.option), *mark } };

	resize_ipv4(&headers.ip, sizeof(headers.option));
	patch_checksum(&headers.ip, 0, sum_option(mark));
	return replace_header(pkt->ctx, pkt->link_size, sizeof(headers.option), &headers, sizeof(headers));
}

INLINE void remove_option(const struct packet *pkt)
{
	if (HOOK_TC && network_type(pkt->ctx) != swap16(is_ipv6(pkt) ? TYPE_IPV6 : TYPE_IPV4)) {
		/* The kernel does not resize a packet behind a second VLAN tag. Nobody is to trust what stays. */
		struct mark spoiled = pkt->mark;

		spoiled.hop = HOP_SPOILED;
		write_mark(pkt, &spoiled);
	} else if (is_ipv6(pkt)) {
		struct ipv6 ip = pkt->ipv6;

		ip.next = pkt->after_option;
		ip.payload_length = swap16(swap16(ip.payload_length) - sizeof(struct option_ipv6));
		replace_header(pkt->ctx, pkt->link_size, -(int)sizeof(struct option_ipv6), &ip, sizeof(ip));
	} else {
		struct ipv4 ip = pkt->ipv4;

		resize_ipv4(&ip, -(int)sizeof(struct option_ipv4));
		patch_checksum(&ip, sum_option(&pkt->mark), 0);
		replace_header(pkt->ctx, pkt->link_size, -(int)sizeof(struct option_ipv4), &ip, sizeof(ip));
	}
}

/* Leave the packet with `mark` in an option if it `carries` one, else with none. False if there was no room. */
INLINE bool set_option(const struct packet *pkt, bool carries, const struct mark *mark)
{
	if (!has_option(pkt))
		return !carries || insert_option(pkt, mark);
	if (carries)
		write_mark(pkt, mark);
	else
		remove_option(pkt);
	return true;
}
