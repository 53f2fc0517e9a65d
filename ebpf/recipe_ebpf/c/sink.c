/* The sink: report each codeword to the decoder, and clean the packet for the host. */
#define BPF_LICENSE Dual MIT/GPL

#include "ipid.h"
#include "option.h"
#include "report.h"

INLINE enum counter read_option(const struct packet *pkt)
{
	const struct mark *mark = pkt->mark;
	enum kind kind = mark->degree == NO_DEGREE ? KIND_OPTION_T : KIND_OPTION_D;

	if (!mark->hop)
		return untraced_unmarked;

	u64 hash = packet_hash(digest_packet(pkt), kind, swap16(mark->nonce));

	return report(pkt, kind, hash, mark->hop, swap16(mark->codeword));
}

INLINE enum counter read_ipid(struct packet *pkt)
{
	u64 hash, hops = hops_before(pkt->ttl);
	enum counter outcome = pkt->is_ipv6 || !hops ? untraced_unmarked : select_ipid(pkt, &hash);

	if (outcome != TRACEABLE)
		return outcome;
	outcome = report(pkt, KIND_IPID, hash, hops, swap16(pkt->ipv4->id));
	/* GRO merges packets only if their IDs are fixed or consecutive. */
	if (!KEEP_MARKS)
		write_ipid(pkt->ipv4, 0);
	return outcome;
}

int recipe_sink(struct xdp_md *ctx)
{
	struct packet pkt = {};
	enum counter outcome = parse(ctx, &pkt, true);

	if (outcome == TRACEABLE)
		outcome = pkt.mark ? read_option(&pkt) : read_ipid(&pkt);
	count(outcome);
	if (pkt.mark && !KEEP_MARKS)
		remove_option(ctx, &pkt);
	return XDP_PASS;
}
