/* What the loader told us about each interface. ports.py writes it. */
#pragma once
#include "packet.h"

enum {
	PORT_EDGE = 1,
	PORT_EGRESS = 2,
	PORT_TAKES_REDIRECT = 4,
	PORT_HELD = 8,
	PORT_MAY_REDIRECT = 16, /* What arrives here may bypass the kernel. */
	PORT_CHECKSUM_UNSURE = 32, /* A sender on this machine may have left checksums to an offload. */
	PORT_NO_ETHERNET = 64,
	PORT_DEFERS = 128, /* A device below knows better where the packet goes. */
	PORT_ARRIVING = 256, /* In force once `handover` is committed. */
	PORT_LEAVING = 512, /* In force until then. */
	PORT_KNOWN = 1024,
	PORT_OVERTAKEN = 2048, /* What arrives here may miss the ingress program, so each packet that meets it gets a note. */
	PORT_HAS_LRO = 4096, /* Its card merges packets whatever their IDs, and keeps only the first. */
	/* Of devices that are stacked, one counts each frame. */
	PORT_COUNTS_ARRIVALS = 8192,
	PORT_COUNTS_DEPARTURES = 16384,
	PORT_IS_TUNNEL = 32768, /* This machine routes what is bridged into it. */
};

struct port {
	union {
		struct {
			u16 flags;
			u8 mac[6];
		};
		u64 flags_and_mac;
	};
	u32 handover;
	u16 mtu; /* If what lies beyond the device takes less than the device. */
	u16 lane; /* Its number among the ports that could take redirects, from 1. */
};

INLINE struct port find_port(u32 index)
{
	u32 key = index;
	const struct port *port;
	struct port found = {};

	/* An array is several times faster than a hash table, but cannot cover every index. */
	if (LIKELY(index < LOW_PORTS)) {
		port = bpf_map_lookup_elem(MAP(SLOT_LOW_PORTS), &key);
		OPAQUE(port); /* Keeps the two calls apart, so that the kernel can inline each. */
	} else {
		port = bpf_map_lookup_elem(MAP(SLOT_PORTS), &key);
	}
	if (LIKELY(port))
		found = *port;
	found.flags_and_mac = hide_value(found.flags_and_mac);
	return found;
}

INLINE bool port_is(const struct port *port, u16 flags)
{
	return unlinked_copy(port->flags_and_mac) & flags;
}

INLINE u64 port_mac(const struct port *port)
{
	return port->flags_and_mac >> 16;
}

/* While one load replaces another, both are attached. One write to the shared word switches all their ports. */
INLINE bool is_in_force(const struct port *port)
{
	if (LIKELY(!port_is(port, PORT_ARRIVING | PORT_LEAVING)))
		return true;
	return (*(volatile u32 *)VALUE(SLOT_HANDOVER) == port->handover) == port_is(port, PORT_ARRIVING);
}

/* Whether the frame is addressed to the port or to a device above it. Any other is bridged or dropped. */
INLINE bool is_for_us(const struct packet *pkt, const struct port *port)
{
	if (LIKELY(pkt->dst_mac == port_mac(port)) || kernel_says_ours(pkt->ctx))
		return true;

	u64 key[] = { port_index(pkt->ctx), pkt->dst_mac };

	return bpf_map_lookup_elem(MAP(SLOT_UPPER_MACS), key);
}
