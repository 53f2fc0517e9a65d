/* Packet access, which is all that differs between the XDP and the tc hook. */
#pragma once
#include "headers.h"

#define HASHED_PAYLOAD 32 /* Reaches past a QUIC connection ID, and a VXLAN packet's inner IP ID. */

#ifdef HOOK_COPY
#include "hook_copy.h"
#else
#define frame_start(ctx) ((void *)CONTEXT_FIELD(ctx, data))
#define frame_end(ctx) ((void *)CONTEXT_FIELD(ctx, data_end))

#if HOOK_TC
#include "hook_tc.h"
#else
#include "hook_xdp.h"
#endif
#endif
