/* For --traffic: count each flow's packets, traced or not, and tell the decoder of those that are out of sequence. */
#pragma once
#include "flow.h"
#include "ipid.h"
#include "option.h"
#include "parse.h"

#define LARGEST_JUMP (1 << 26) /* Beyond it, a packet starts the sequence anew. */
#define LARGEST_WINDOW (1 << 30) /* RFC 7323 */
#define TRAIN_TICKS 20 /* 20 to 200 ms, and so less than a sender waits before it resends by its timer. */

enum amount {
	PACKETS,
	BYTES,
	DATA_PACKETS, /* TCP with payload. */
	TRAIN_PACKETS, /* Of those, the ones that closely followed another. Only such a packet can show a gap. */
	AMOUNTS,
};

struct tally {
	u64 amounts[AMOUNTS];
	u64 tick; /* Of its last packet. */
	u64 time; /* Of its last record. */
	u64 edge; /* The highest sequence number so far, and above it the highest timestamp. */
	u64 bytes_before; /* Those that had come when its sequence last began. */
	u32 data_tick, data_acknowledgement; /* Of its last packet with payload. */
};

struct segment {
	u64 time;
	struct flow flow;
	u64 earlier[AMOUNTS];
	u32 own[AMOUNTS];
	u32 start, end, stamp;
	u32 expected, newest;
	u32 flags;
};

enum { SEGMENT_FIRST = 1, SEGMENT_NUMBERED = 2, SEGMENT_SYN = 4, SEGMENT_ACK = 8 };

INLINE void read_sequence(const struct packet *pkt, struct segment *seen, u32 *acknowledgement)
{
	const struct tcp *tcp = find_transport(pkt, sizeof(*tcp));

	if (!tcp || tcp->flags & TCP_RST)
		return;
	seen->flags = SEGMENT_NUMBERED | (tcp->flags & TCP_SYN) << 1 | (tcp->flags & TCP_ACK) >> 1;
	*acknowledgement = tcp->acknowledgement;
	seen->start = swap32(tcp->sequence);
	seen->end = seen->start + pkt->payload_size + (tcp->flags & TCP_FIN) + (tcp->flags >> 1 & 1);

	const struct stamped_tcp *stamped = find_transport(pkt, __builtin_offsetof(struct stamped_tcp, echo));

	if (stamped && stamped->tcp.offset >> 4 >= 8 && stamped->options == TIMESTAMPS_FIRST)
		seen->stamp = swap32(stamped->stamp) ?: 1;
}

INLINE struct tally *find_tally(struct segment *seen)
{
	struct tally *tally = bpf_map_lookup_elem(MAP(SLOT_TALLIES), &seen->flow);

	if (LIKELY(tally))
		return tally;

	/* The stack has no room for a blank one. */
	bool is_first = hide_value(!bpf_map_update_elem(MAP(SLOT_TALLIES), &seen->flow, VALUE(SLOT_BLANK_TALLY), BPF_NOEXIST));

	tally = bpf_map_lookup_elem(MAP(SLOT_TALLIES), &seen->flow);
	if (tally && is_first) {
		seen->flags |= SEGMENT_FIRST;
		tally->edge = seen->start;
	}
	return tally;
}

/* Move the flow's edge past the packet, and report it if that is news. False if another processor came between.
 * Its record takes its place in the ring first, so a gap is always there before what fills it.
 */
INLINE bool pass_edge(struct tally *tally, struct segment *seen, bool is_news, const bool may_fail)
{
	u64 edge = *(volatile u64 *)&tally->edge;
	u32 next = seen->expected = edge, newest = seen->newest = edge >> 32;
	s32 advance = seen->end - next;

	if (unlinked_copy(seen->flags) & SEGMENT_NUMBERED) {
		/* A retransmission lies within what has come. So a stray number cannot leave the flow behind its edge. */
		s64 reach = seen->earlier[BYTES] - tally->bytes_before + LARGEST_JUMP;
		bool restarts = hide_value(seen->flags & SEGMENT_SYN || advance > LARGEST_JUMP || advance < -LARGEST_WINDOW ||
				     advance < -reach);

		if (restarts)
			tally->bytes_before = seen->earlier[BYTES];
		is_news |= restarts || (seen->start == seen->end ? advance > 0 : seen->start != next);
		next = restarts || advance > 0 ? seen->end : next;
		newest = restarts || !newest || (s32)(seen->stamp - newest) > 0 ? seen->stamp : newest;
	}

	u64 moved = hide_value(next | (u64)newest << 32);
	struct segment *record = hide_value(is_news) ? bpf_ringbuf_reserve(MAP(SLOT_SEGMENTS), sizeof(*record), 0) : NULL;

	if (record) {
		tally->time = seen->time = bpf_ktime_get_ns();
		*record = *seen;
	}

	bool is_done = moved == edge || __sync_val_compare_and_swap(&tally->edge, edge, moved) == edge || !may_fail;

	if (record && is_done)
		bpf_ringbuf_submit(record, BPF_RB_NO_WAKEUP);
	else if (record)
		bpf_ringbuf_discard(record, BPF_RB_NO_WAKEUP);
	else if (is_news && is_done)
		__sync_fetch_and_add((u64 *)VALUE(SLOT_SEGMENTS_LOST), 1);
	return is_done;
}

INLINE void count_traffic(const struct packet *pkt, const struct flow *flow)
{
	u64 packets = 1 + later_segments(pkt), option = has_option(pkt) ? option_size(pkt) : 0;
	u64 jumbo = pkt->traits & HAS_JUMBO ? sizeof(struct jumbo) : 0;
	u64 bytes = packets * (pkt->length - pkt->payload_size - option - jumbo) + pkt->payload_size;
	u64 data_packets = is_tcp(pkt) && unlinked_copy(pkt->payload_size) ? packets : 0;
	struct segment seen = { .flow = *flow, .own = { hide_value(packets), hide_value(bytes), hide_value(data_packets) } };
	u32 acknowledgement = 0;

	if (is_tcp(pkt))
		read_sequence(pkt, &seen, &acknowledgement);

	struct tally *tally = find_tally(&seen);

	if (!tally)
		return;

	u64 tick = bpf_jiffies64();

	if (seen.own[DATA_PACKETS]) {
		/* An answer in between would have moved the acknowledgement. */
		bool follows = acknowledgement == tally->data_acknowledgement && (u32)tick - tally->data_tick <= TRAIN_TICKS;

		seen.own[TRAIN_PACKETS] = hide_value(seen.own[DATA_PACKETS] - !follows);
		tally->data_tick = tick;
		tally->data_acknowledgement = acknowledgement;
	}
	seen.flags = hide_value(seen.flags);
#pragma unroll
	for (int i = 0; i < AMOUNTS; i++) {
		seen.earlier[i] = tally->amounts[i];
		__sync_fetch_and_add(&tally->amounts[i], seen.own[i]);
	}

	bool is_news = hide_value(tick != tally->tick || seen.earlier[PACKETS] < 2); /* The first two time the handshake. */

	tally->tick = tick;
	if (UNLIKELY(!pass_edge(tally, &seen, is_news, true)))
		pass_edge(tally, &seen, is_news, false);
}
