/* The `option` carrier: putting the option into a packet and taking it out again. */
#pragma once
#include "checksum.h"
#include "hash.h"

INLINE u64 option_size(const struct packet *pkt)
{
	return pkt->is_ipv6 ? sizeof(struct option_ipv6) : sizeof(struct option_ipv4);
}

INLINE u16 sum_mark(const struct mark *mark)
{
	return fold((u64)mark->codeword + mark->nonce + (mark->hop | mark->degree << 8));
}

INLINE void write_mark(struct packet *pkt, const struct mark *mark)
{
	if (!pkt->is_ipv6)
		patch_checksum(pkt->ipv4, sum_mark(pkt->mark), sum_mark(mark));
	*pkt->mark = *mark;
}

/* Move the link header by `shift` bytes, along with the start of the frame, and make `size` bytes
 * after it `network`. The transport header stays put, as a pending checksum offload points at it.
 */
INLINE bool replace_headers(struct xdp_md *ctx, u64 link_size, const int shift, const void *network,
			    const int size)
{
	u16 link[(sizeof(struct ethernet) + MAX_VLAN_TAGS * VLAN_TAG_SIZE) / 2] __attribute__((aligned(8)));
	void *start = (void *)(long)ctx->data;

	/* Any IP packet is long enough for this, tags or none. */
	if (start + sizeof(link) > (void *)(long)ctx->data_end)
		return false;
	__builtin_memcpy(link, (u16 *)start, sizeof(link));
	if (bpf_xdp_adjust_head(ctx, shift))
		return false;

	/* These two checks only convince the verifier: parsing has seen that the headers fit. */
	void *end = (void *)(long)ctx->data_end;

	start = (void *)(long)ctx->data;
	if (start + sizeof(link) > end)
		return false;
	__builtin_memcpy((u16 *)start, link, sizeof(link));
	OPAQUE(link_size);
	start += link_size & 31;
	if (start + size > end)
		return false;
	__builtin_memcpy((u32 *)start, (const u32 *)network, size);
	return true;
}

/* Lengthen the header by `bytes`, which may be negative. */
INLINE void resize_ipv4(struct ipv4 *ip, const int bytes)
{
	u16 before = fold(*(u32 *)ip);

	ip->version_length += bytes / 4;
	ip->length = swap16(swap16(ip->length) + bytes);
	patch_checksum(ip, before, fold(*(u32 *)ip));
}

INLINE bool insert_option(struct xdp_md *ctx, const struct packet *pkt, const struct mark *mark)
{
	if (pkt->is_ipv6) {
		struct {
			struct ipv6 ip;
			struct option_ipv6 option;
		} headers = { *pkt->ipv6, { { pkt->ipv6->next, 1 }, OPTION_TYPE_IPV6, sizeof(*mark), *mark, 1, 4 } };

		headers.ip.next = PROTO_HOP_BY_HOP;
		headers.ip.payload_length = swap16(swap16(headers.ip.payload_length) + sizeof(headers.option));
		return replace_headers(ctx, pkt->link_size, -(int)sizeof(headers.option), &headers, sizeof(headers));
	}

	struct {
		struct ipv4 ip;
		struct option_ipv4 option;
	} headers = { *pkt->ipv4, { OPTION_TYPE_IPV4, sizeof(headers.option), *mark } };

	resize_ipv4(&headers.ip, sizeof(headers.option));
	patch_checksum(&headers.ip, 0, fold(sum_words(&headers.option, 2)));
	return replace_headers(ctx, pkt->link_size, -(int)sizeof(headers.option), &headers, sizeof(headers));
}

INLINE void remove_option(struct xdp_md *ctx, const struct packet *pkt)
{
	bool removed;

	if (pkt->is_ipv6) {
		struct ipv6 ip = *pkt->ipv6;
		const struct option_ipv6 *option = (void *)(pkt->ipv6 + 1);

		ip.next = option->header.next;
		ip.payload_length = swap16(swap16(ip.payload_length) - sizeof(*option));
		removed = replace_headers(ctx, pkt->link_size, sizeof(*option), &ip, sizeof(ip));
	} else {
		struct ipv4 ip = *pkt->ipv4;
		const struct option_ipv4 *option = (void *)(pkt->ipv4 + 1);

		resize_ipv4(&ip, -(int)sizeof(*option));
		patch_checksum(&ip, fold(sum_words(option, 2)), 0);
		removed = replace_headers(ctx, pkt->link_size, sizeof(*option), &ip, sizeof(ip));
	}
	if (removed)
		count(option_removed);
}
