/* The packet hash and what is drawn from it. It reads nothing that a router or a NAT changes. */
#pragma once
#include "parse.h"

#define HASHED_PAYLOAD 32 /* Reaches past a QUIC connection ID, and a VXLAN packet's inner IP ID. */
#define HASHED_TCP_FLAGS 0x17 /* ACK, RST, SYN and FIN. */

/* Part of the hash, so that switches which disagree on it produce noise and never a plausible path. */
enum kind { KIND_IPID, KIND_OPTION_T, KIND_OPTION_D };

INLINE u64 absorb(u64 state, u64 word)
{
	u64 product = (state ^ word) * 0x9E3779B97F4A7C15ULL;

	return product ^ product >> 32;
}

INLINE u64 pick(u64 hash, u64 count)
{
	return (hash >> 32) * count >> 32;
}

/* The paper's h(i, pkt), as 31 bits. */
INLINE u64 draw(u64 hash, u64 block)
{
	return absorb(absorb(hash, block), 0) >> 33;
}

/* Added to the codeword after each hop. Without it, a constant IP ID or a hop that
 * encodes nothing would satisfy the equations of a path that does not exist.
 */
INLINE u16 pad(u64 hash, u64 hop)
{
	return hash * hop >> 16;
}

/* The leading payload as little-endian words, the last one padded with zeros. */
INLINE u64 absorb_payload(u64 state, const struct packet *pkt)
{
	const u64 *word = pkt->transport + sizeof(struct udp);
	u64 size = pkt->transport_length - sizeof(struct udp);

#pragma unroll
	for (int i = 0; i < HASHED_PAYLOAD / 8; i++) {
		if (size < 8 * (i + 1) || !FITS(pkt, word + i))
			break;
		state = absorb(state, word[i]);
	}
	if (size >= HASHED_PAYLOAD || size % 8 == 0)
		return state;

	/* Read the 8 bytes that end with the payload, and shift the earlier ones out. */
	OPAQUE(size);
	word = pkt->transport + size % HASHED_PAYLOAD;
	return FITS(pkt, word) ? absorb(state, *word >> (64 - 8 * (size % 8))) : state;
}

INLINE u64 digest_packet(const struct packet *pkt)
{
	const struct tcp *tcp = pkt->transport;
	const struct icmp *icmp = pkt->transport;
	u64 state = SALT;
	u64 detail = 0;

	if (LIKELY(is_tcp(pkt))) {
		state = absorb(state, tcp->numbers);
		detail = (tcp->flags & HASHED_TCP_FLAGS) | tcp->window << 8;
	} else {
		state = absorb_payload(state, pkt);
		if (pkt->proto != PROTO_UDP)
			detail = icmp->type | icmp->sequence << 8;
	}
	return absorb(state, pkt->proto | pkt->transport_length << 16 | detail << 32);
}

INLINE u64 packet_hash(u64 digest, enum kind kind, u64 nonce)
{
	return absorb(kind == KIND_IPID ? digest : absorb(digest, kind << 16 | nonce), 0);
}
