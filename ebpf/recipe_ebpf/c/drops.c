/* On the kernel's `kfree_skb` tracepoint. It only reads. The work is in a header, as BCC rewrites pointers here. */
#define BPF_LICENSE Dual MIT/GPL

#define HOOK_COPY 1
#define READS_IPV6 1
#define READS_BIG_IPV6 1
#define IS_LARGE 1

#include "drops.h"

int recipe_drops(struct bpf_raw_tracepoint_args *ctx)
{
	count_drop(ctx->args[0], ctx->args[1], ctx->args[2]);
	return 0;
}
