/* What every program starts from. Upper-case names that no file defines come from programs.py. */
#pragma once
#include <linux/types.h>

#if __BYTE_ORDER__ != __ORDER_LITTLE_ENDIAN__
#error "the packet hash and the observation record assume a little-endian host"
#endif

#define INLINE static inline __attribute__((always_inline))
#define LIKELY(condition) __builtin_expect(!!(condition), 1)
#define UNLIKELY(condition) __builtin_expect(!!(condition), 0)
#define swap16(value) __builtin_bswap16(value)

/* Stops the compiler from reasoning a bound away that the verifier needs to see. */
#define OPAQUE(value) asm volatile("" : "+r"(value))

/* The same value, but unknown to the verifier, which does not follow unaligned stack slots.
 * Paths that differ only in blurred values are checked once, not once each.
 */
INLINE u64 blur(u16 value)
{
	volatile u16 slot[2] __attribute__((aligned(8)));

	slot[1] = value;
	return slot[1];
}

/* Maps are numbered slots. The loader swaps in real maps, so one compilation serves many switches. */
#define MAP(slot) ((void *)bpf_pseudo_fd(1, slot))
/* The only value of a one-element array, with no lookup. */
#define VALUE(slot) ((void *)bpf_pseudo_fd(2, slot))
