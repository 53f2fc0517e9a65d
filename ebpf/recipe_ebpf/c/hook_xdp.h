/* Packet access in a driver: one Ethernet frame, as it was on the wire. hook_tc.h describes the functions. */
#pragma once

typedef struct xdp_md context;

#define CARRY_ON XDP_PASS
#define MAX_LINK_SIZE 31

#define port_index(ctx) CONTEXT_FIELD(ctx, ingress_ifindex)
#define frame_size(ctx) ((u64)(frame_end(ctx) - frame_start(ctx)))
#define segment_size(ctx) 0
#define segment_count(ctx) 0
#define network_type(ctx) 0
#define tunnel_header_size(ctx) 0
#define kernel_says_ours(ctx) false
#define gather_headers(ctx, link_size)
#define gather(ctx, size)
#define read_bytes(ctx, offset, bytes, size) (!bpf_xdp_load_bytes(ctx, offset, bytes, size))
#define overwrite_summed(ctx, offset, before, after, checksum_offset) /* A driver cannot tell. */

INLINE void read_payload(context *ctx, const void *payload, u64 offset, u64 size, u64 *words)
{
	const u64 *word = payload;

	if (LIKELY(size >= HASHED_PAYLOAD && payload + HASHED_PAYLOAD <= frame_end(ctx))) {
		__builtin_memcpy(words, word, HASHED_PAYLOAD);
		return;
	}

	u64 last = size - 1;

	OPAQUE(last);
	if (last < HASHED_PAYLOAD)
		bpf_xdp_load_bytes(ctx, offset, words, last + 1);
}

INLINE void overwrite(context *ctx, u64 offset, const void *bytes, const int size)
{
	if (!__builtin_constant_p(offset))
		OPAQUE(offset);

	u16 *place = frame_start(ctx) + (offset & 0x1FFF);

	if (LIKELY((void *)place + size <= frame_end(ctx))) /* Parsing has seen that it is so. */
		__builtin_memcpy(place, (const u16 *)bytes, size);
}

/* The transport header stays put, as a pending checksum offload points at it. */
INLINE bool replace_header(context *ctx, u64 link_size, const int growth, const void *header, const int size)
{
	u16 link[(sizeof(struct ethernet) + MAX_VLAN_TAGS * VLAN_TAG_SIZE) / 2] __attribute__((aligned(8)));
	void *start = frame_start(ctx);

	/* Any IP packet is long enough for this, tags or none. */
	if (start + sizeof(link) > frame_end(ctx))
		return false;
	__builtin_memcpy(link, (u16 *)start, sizeof(link));
	if (bpf_xdp_adjust_head(ctx, -growth))
		return false;

	/* These two checks only convince the verifier: parsing has seen that the headers fit. */
	void *end = frame_end(ctx);

	start = frame_start(ctx);
	if (start + sizeof(link) > end)
		return false;
	__builtin_memcpy((u16 *)start, link, sizeof(link));
	OPAQUE(link_size);
	start += link_size & MAX_LINK_SIZE;
	if (start + size > end)
		return false;
	__builtin_memcpy((u32 *)start, (const u32 *)header, size);
	return true;
}
