/* The switch: parse, find the hop, choose the action, write, forward. It never drops a packet. */
#define BPF_LICENSE Dual MIT/GPL

#include "encode.h"
#include "forward.h"
#include "ipid.h"
#include "mtu.h"
#include "option.h"
#include "report.h"

INLINE enum counter trace_ipid(struct packet *pkt, const struct route *route)
{
	u64 hash, hop = hops_before(pkt->ttl) + 1;
	enum counter outcome = select_ipid(pkt, &hash);

	if (UNLIKELY(outcome != TRACEABLE))
		return outcome;

	u16 field = swap16(pkt->ipv4->id);

	if (LIKELY(hop <= MAX_HOPS)) {
		outcome = encode(&field, NULL, hash, hop);
		write_ipid(pkt->ipv4, field);
	} else {
		outcome = untraced_path_too_long;
	}
	if (leaves_network(route))
		count(report(pkt, KIND_IPID, hash, hop, field));
	return outcome;
}

/* Only the first switch may add the option. A later one would report the tail of the path as all of it. */
INLINE enum counter may_start(const struct packet *pkt, bool at_edge)
{
	if (!in_scope(pkt))
		return untraced_out_of_scope;
	if (!at_edge && hops_before(pkt->ttl))
		return untraced_not_first_hop;
	if (!pkt->is_ipv6 && !pkt->mark &&
	    pkt->length - pkt->transport_length + option_size(pkt) > IP_MAX_HEADER)
		return untraced_no_room;
	return SAMPLE_BELOW >> 32 || is_sampled(bpf_get_prandom_u32()) ? TRACEABLE : untraced_not_sampled;
}

/* Find the route, and whether the packet can take it with the option in. */
INLINE enum counter route_with_option(struct xdp_md *ctx, const struct packet *pkt, bool starts,
				      struct route *route)
{
	u64 length = pkt->length + (pkt->mark ? 0 : option_size(pkt));

	find_route(ctx, pkt, length, route);
	if (route->status == BPF_FIB_LKUP_RET_FRAG_NEEDED) {
		if (FORWARD || HAS_EGRESS)
			find_route(ctx, pkt, length - option_size(pkt), route);
		return untraced_exceeds_mtu;
	}
	if (starts && !is_routed(route))
		return untraced_not_routed;
	return !starts || fits_further_on(length) ? TRACEABLE : untraced_exceeds_mtu;
}

INLINE enum counter advance_mark(const struct packet *pkt, u64 digest, struct mark *mark, bool leaves)
{
	const enum kind kind = BY_DEGREE ? KIND_OPTION_D : KIND_OPTION_T;
	u64 hash = packet_hash(digest, kind, swap16(mark->nonce));
	u16 field = swap16(mark->codeword);
	enum counter outcome = untraced_path_too_long;

	/* Counting on past the code's last hop tells the decoder that the path goes on. */
	if (mark->hop < 255)
		mark->hop++;
	if (mark->hop <= MAX_HOPS)
		outcome = encode(&field, &mark->degree, hash, mark->hop);
	mark->codeword = swap16(field);
	if (leaves)
		count(report(pkt, kind, hash, mark->hop, field));
	return outcome;
}

INLINE enum counter trace_option(struct xdp_md *ctx, struct packet *pkt, struct route *route)
{
	u64 digest = digest_packet(pkt);

	OPAQUE(digest); /* Taken now, so that the branches below need not hold on to the payload. */

	bool at_edge = HAS_EDGE && port_is(ctx->ingress_ifindex, PORT_EDGE);
	bool starts = !pkt->mark || at_edge;
	enum counter outcome = starts ? may_start(pkt, at_edge) : TRACEABLE;
	bool carries = false;
	struct mark mark;

	if (pkt->mark && at_edge)
		count(option_untrusted);
	if (outcome == TRACEABLE) {
		outcome = blur(route_with_option(ctx, pkt, starts, route));

		bool leaves = leaves_network(route);

		if (outcome == TRACEABLE || leaves) {
			mark = starts ? (struct mark){ 0, bpf_get_prandom_u32(), 0, BY_DEGREE ? 0 : NO_DEGREE }
				      : *pkt->mark;
			outcome = blur(advance_mark(pkt, digest, &mark, leaves));
			carries = !leaves;
		}
	} else if (FORWARD) {
		find_route(ctx, pkt, pkt->length, route);
	}

	if (!carries) {
		if (pkt->mark)
			remove_option(ctx, pkt);
	} else if (pkt->mark) {
		write_mark(pkt, &mark);
	} else if (insert_option(ctx, pkt, &mark)) {
		count(option_inserted);
	} else {
		return untraced_no_room;
	}
	return outcome;
}

/* A packet that we cannot trace must not keep an option: the next switch might trust it. */
INLINE void pass_untraceable(struct xdp_md *ctx, const struct packet *pkt, enum counter reason)
{
	bool at_edge = HAS_EDGE && port_is(ctx->ingress_ifindex, PORT_EDGE);

	if (reason == untraced_icmp_control && !at_edge)
		learn_path_mtu(pkt);
	if (pkt->mark && at_edge)
		count(option_untrusted);
	if (pkt->mark)
		remove_option(ctx, pkt);
}

int recipe_switch(struct xdp_md *ctx)
{
	struct packet pkt = {};
	struct route route;
	enum counter outcome = parse(ctx, &pkt, CARRIER_OPTION || FORWARD);
	enum counter forwarding = forwarding_kernel_special_packet;

	if (UNLIKELY(outcome == TRACEABLE && pkt.ttl <= 1))
		outcome = untraced_ttl_expired;
	if (LIKELY(outcome == TRACEABLE)) {
		if (FORWARD)
			forwarding = blur(check_forwardable(&pkt));
		if (!CARRIER_OPTION && HAS_EGRESS)
			find_route(ctx, &pkt, pkt.length, &route);
		if (ENCODE)
			outcome = CARRIER_OPTION ? trace_option(ctx, &pkt, &route) : trace_ipid(&pkt, &route);
		/* Later if it can be, so that it runs while the processor waits for the AVST. */
		if (!CARRIER_OPTION && !HAS_EGRESS && FORWARD)
			find_route(ctx, &pkt, pkt.length, &route);
		if (FORWARD && forwarding == forwarding_redirected)
			forwarding = prepare_redirect(ctx, &route);
	} else if (CARRIER_OPTION) {
		pass_untraceable(ctx, &pkt, outcome);
	}

	if (ENCODE)
		count(outcome);
	if (!FORWARD)
		return XDP_PASS;
	count(forwarding);
	return forwarding == forwarding_redirected ? bpf_redirect(route.fib.ifindex, 0) : XDP_PASS;
}
