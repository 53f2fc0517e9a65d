/* The packet hash and what is drawn from it. It reads nothing that a router or a NAT changes. */
#pragma once
#include "packet.h"

#define HASH_MULTIPLIER 0x9E3779B97F4A7C15ULL
#define HASHED_TCP_FLAGS (TCP_ACK | TCP_RST | TCP_SYN | TCP_FIN)

/* A carrier and a protocol; carriers.py numbers them as KIND_*. It is part of the hash, so that switches which
 * disagree on it produce noise and never a plausible path.
 */
typedef u32 mark_kind;

INLINE u64 absorb(u64 state, u64 word)
{
	u64 product = (state ^ word) * HASH_MULTIPLIER;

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

INLINE u64 finish_digest(u64 state, const struct packet *pkt, u64 detail)
{
	return absorb(state, pkt->proto | pkt->transport_length << 16 | detail << 32);
}

INLINE void digest_datagram(struct packet *pkt, const struct udp *header, u64 detail)
{
	u64 words[HASHED_PAYLOAD / 8] = {}, state = SALT;

	read_payload(pkt->ctx, header + 1, transport_offset(pkt) + sizeof(*header), pkt->payload_size, words);
#pragma unroll
	for (int i = 0; i < HASHED_PAYLOAD / 8; i++)
		state = unlinked_copy(pkt->payload_size) > 8 * i ? absorb(state, words[i]) : state;
	pkt->digest = finish_digest(state, pkt, detail);
}

/* `end_digest` covers what a merged packet has in common with its last segment. */
INLINE void digest_tcp(struct packet *pkt, const struct tcp *tcp)
{
	u64 flags = tcp->flags & HASHED_TCP_FLAGS, numbers = *(const u64 *)&tcp->sequence;
	u32 end = swap32(tcp->sequence) + pkt->payload_size;

	pkt->end_digest = absorb(absorb(SALT, end | (u64)swap32(tcp->acknowledgement) << 32), PROTO_TCP | flags << 32);
	pkt->digest = WIRE >= 2 ? pkt->end_digest : finish_digest(absorb(SALT, numbers), pkt, flags | tcp->window << 8);
}

INLINE u64 ipid_hash(u64 digest)
{
	return absorb(digest, 0);
}

/* Each segment of a merged packet gets a copy of its option, so on wire 2 nothing of TCP is hashed. */
INLINE u64 option_hash(u64 digest, u64 proto, mark_kind kind, const struct mark *mark)
{
	return absorb(absorb(WIRE >= 2 && proto == PROTO_TCP ? SALT : digest, kind << 16 | swap16(mark->nonce)), 0);
}

/* Tells the flows of one link apart. Unlike the packet hash, it never leaves the machine. */
INLINE u64 hash_ipv4_flow(const struct packet *pkt)
{
	u64 ports = pkt->sport | pkt->dport << 16 | pkt->proto << 32;

	return absorb(absorb(SALT, pkt->ipv4.src | (u64)pkt->ipv4.dst << 32), ports);
}
