/* The `ipid` carrier's mark. carrier.h describes these functions. */
#pragma once
#include "depart.h"
#include "ipid.h"

INLINE u64 hash_of(const struct note *note, const struct mark *mark)
{
	return ipid_hash(note->digest);
}

INLINE void complete_mark(const struct note *note, struct mark *mark)
{
}
