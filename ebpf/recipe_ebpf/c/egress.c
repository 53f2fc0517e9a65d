/* The switch, as a packet leaves. Bridging, NAT, rules, ECMP and tunnels have had their say, and the port is real. */
#define BPF_LICENSE Dual MIT/GPL

#define READS_IPV6 (CARRIER_OPTION || FORWARD)
#define IS_LARGE 1

#include "depart.h"
#include "ipid.h"
#include "mtu.h"
#include "permit.h"

/* Whether this router sends the frame, and does not merely bridge it. */
INLINE bool is_from_us(const struct packet *pkt, const struct port *out)
{
	const struct ethernet *eth = frame_start(pkt->ctx);

	return port_is(out, PORT_NO_ETHERNET) || (FITS(eth, frame_end(pkt->ctx)) && *(const u64 *)&eth->dst[2] >> 16 == port_mac(out));
}

/* A route can have a smaller MTU than its device: by hand, or learned from a tunnel. */
INLINE bool fits_route(const struct packet *pkt, u64 length)
{
	struct bpf_fib_lookup fib;

	if (length <= SMALLEST_LIKELY_MTU)
		return true;
	describe_route(&fib, pkt, CONTEXT_FIELD(pkt->ctx, ingress_ifindex), length, ONWARD);
	*(u32 *)fib.smac = CONTEXT_FIELD(pkt->ctx, mark); /* The two share their place. */

	long status = bpf_fib_lookup(pkt->ctx, &fib, sizeof(fib), LOOKUP_WITH_MARK);

	if (status < 0)
		status = bpf_fib_lookup(pkt->ctx, &fib, sizeof(fib), 0);
	return status != BPF_FIB_LKUP_RET_FRAG_NEEDED;
}

INLINE enum counter find_room_here(const struct packet *pkt, const struct port *out)
{
	enum counter room = find_room(pkt, out);
	u64 length = grown_length(pkt);

	return room != TRACEABLE || (fits_device(pkt, length) && fits_route(pkt, length)) ? room : untraced_exceeds_mtu;
}

INLINE void give_permit(const struct packet *pkt, const struct flow *flow)
{
	context *ctx = pkt->ctx;
	const struct ethernet *eth = frame_start(ctx);

	if (!FITS(eth, frame_end(ctx)) || pkt->link_size != sizeof(*eth) || CONTEXT_FIELD(ctx, vlan_present))
		return;

	u64 flow_hash = hash_flow(flow), *slot = permit_slot(flow_hash), length = length_without_option(pkt);
	u64 permit = permit_for(pkt, flow_hash, CONTEXT_FIELD(ctx, ingress_ifindex), port_index(ctx), eth, pkt->ttl);

	if (!covers(*slot, permit, length))
		*slot = (permit & ~PERMIT_LENGTH) | (length & PERMIT_LENGTH);
}

/* The note for a packet that was routed here, with the true ends of its flow: before SNAT, and after DNAT. */
INLINE bool find_note(const struct packet *pkt, const struct flow *flow, struct note *note)
{
	if (!take_note(transit_key(pkt), flow, note))
		return false;
	if (note_is(note, NOTE_NOT_FOR_US) && note->ttl == pkt->ttl) {
		if (CARRIER_OPTION && note_is(note, NOTE_TRACED))
			count(untraced_not_routed);
		return false;
	}
	if (HAS_EGRESS)
		note_that_it_left(&note->flow);
	if (HAS_EGRESS && note_is(note, NOTE_MAY_END_HERE))
		remember_sent_on(&note->flow);
	__builtin_memcpy(note->flow.dst, flow->dst, sizeof(flow->dst));
	note->flow.dport = flow->dport;
	return true;
}

/* Whether a packet was routed here without meeting the ingress program, on a port where that is known to happen. */
INLINE bool was_overtaken(const struct packet *pkt, const struct port *out)
{
	const struct port in = find_port(CONTEXT_FIELD(pkt->ctx, ingress_ifindex));

	if (LIKELY(!port_is(&in, PORT_OVERTAKEN)) || !is_from_us(pkt, out) || was_noted(transit_key(pkt)))
		return false;
	count(untraced_overtaken);
	return true;
}

INLINE void send_option(const struct packet *pkt, const struct port *out, bool is_noted, bool is_missed, struct note *note)
{
	bool is_border = HAS_EGRESS && blur(port_is(out, PORT_EGRESS));
	bool carries = false;

	if (is_noted) {
		bool may_carry = !is_border && note_is(note, NOTE_TRACED | NOTE_PASSED_OVER);
		enum counter room = blur(may_carry ? find_room_here(pkt, out) : untraced_no_room);
		bool fits_mark = (WIRE == 2 && is_tcp(pkt)) || (pkt->digest == note->digest && !is_merged(pkt));

		carries = depart_with_option(note, is_border, room, blur(fits_mark), pkt->ttl, wire_length(pkt));
	} else if (has_option(pkt) && is_border) { /* It was bridged, or came by a port that has no switch. */
		note->digest = pkt->digest;
		if (pkt->mark.hop && !is_from_us(pkt, out))
			report_mark(note, &pkt->mark, 0);
		count(option_removed);
	} else if (has_option(pkt) && is_missed) { /* Its path would lack this router. */
		note->mark = pkt->mark;
		note->mark.hop = HOP_SPOILED;
		carries = true;
	} else {
		return;
	}
	set_option(pkt, carries, &note->mark);
}

/* Later switches must not take a packet for new if its TTL was reset here, nor for whole if we missed our turn. */
INLINE void spoil_ipid(const struct packet *pkt)
{
	if (select_ipid(pkt, true) == TRACEABLE)
		write_ipid(pkt, is_merged(pkt) ? UNMARKED_ID : spoiled_field(ipid_hash(pkt->digest)));
}

/* What IPsec decrypts passes the tc hook again, but not XDP. */
INLINE bool came_around_xdp(context *ctx)
{
	struct bpf_xfrm_state state;

	return INGRESS_AT_XDP && !bpf_skb_get_xfrm_state(ctx, 0, &state, sizeof(state), 0);
}

/* Where hops go uncounted, nothing else would show that this router is missing from the path. */
INLINE bool missed_its_turn(const struct packet *pkt, bool is_noted, const struct note *note)
{
	return came_around_xdp(pkt->ctx) || (is_noted && note_is(note, NOTE_NOT_FOR_US));
}

/* Up to Linux 6.17, GRO merges a tunnel's packets with DF whatever their outer IDs, and splitting makes up new ones. */
INLINE bool may_have_lost_its_ids(context *ctx)
{
	u8 proto = PROTO_TCP;

	if (LIKELY(!segment_size(ctx)))
		return false;
	bpf_skb_load_bytes_relative(ctx, __builtin_offsetof(struct ipv4, proto), &proto, 1, BPF_HDR_START_NET);
	return network_type(ctx) == swap16(TYPE_IPV4) && proto == PROTO_UDP;
}

/* Nearly every packet on ipid, told apart without a lookup. The length shows that it has an Ethernet header. */
INLINE bool needs_nothing(context *ctx)
{
	const struct ethernet *eth = frame_start(ctx);
	const struct ipv4 *ip = (void *)(eth + 1);

	if (!NOTES_ARE_RARE || FORWARD || (INGRESS_AT_XDP && may_have_lost_its_ids(ctx)))
		return false;
	if (!COUNTS_HOPS)
		return !may_have_notes() && !came_around_xdp(ctx);
	return network_type(ctx) == swap16(TYPE_IPV6) ||
	       (FITS(ip, frame_end(ctx)) && eth->type == swap16(TYPE_IPV4) &&
		swap16(ip->length) + sizeof(*eth) == frame_size(ctx) && hops_before(ip->ttl));
}

int recipe_egress(context *ctx)
{
	/* This machine's own packets, and a tunnel's outer ones, arrived on no interface. */
	if (!CONTEXT_FIELD(ctx, ingress_ifindex) || LIKELY(needs_nothing(ctx)))
		return CARRY_ON;

	const struct port out = find_port(port_index(ctx));
	struct packet pkt = { ctx };

	if (parse(&pkt, !port_is(&out, PORT_NO_ETHERNET)) != TRACEABLE) {
		if (CARRIER_OPTION && HAS_EGRESS && has_option(&pkt) && port_is(&out, PORT_EGRESS))
			remove_option(&pkt);
		return CARRY_ON;
	}

	struct flow flow;
	struct note note;

	describe_flow(&flow, &pkt);
	if (FORWARD && port_is(&out, PORT_TAKES_REDIRECT))
		give_permit(&pkt, &flow);

	bool is_noted = READS_NOTES && blur(!port_is(&out, PORT_DEFERS) && find_note(&pkt, &flow, &note));
	bool is_missed = READS_NOTES && blur(!is_noted && !port_is(&out, PORT_DEFERS) && was_overtaken(&pkt, &out));

	/* Its note is lost if the router has rewritten it, as a SYN proxy does. It has left for the next switch anyway. */
	if (HAS_EGRESS && !is_noted && !port_is(&out, PORT_DEFERS | PORT_EGRESS))
		note_that_it_left(&flow);
	if (CARRIER_OPTION) {
		if (!is_noted)
			note.flow = flow;
		send_option(&pkt, &out, is_noted, is_missed, &note);
		return CARRY_ON;
	}
	if (HAS_EGRESS && is_noted && note_is(&note, NOTE_TRACED) && port_is(&out, PORT_EGRESS))
		report_mark(&note, &note.mark, 0);
	if (is_missed || (INGRESS_AT_XDP && is_merged(&pkt) && !is_tcp(&pkt)) ||
	    (COUNTS_HOPS ? !hops_before(pkt.ttl) && is_from_us(&pkt, &out) : missed_its_turn(&pkt, is_noted, &note)))
		spoil_ipid(&pkt);
	return CARRY_ON;
}
