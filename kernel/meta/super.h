/* SPDX-License-Identifier: GPL-2.0-or-later */
/* The superblocks. */
#ifndef DD_SUPER_H
#define DD_SUPER_H

#include <dm-dedup/validate.h>

#include "meta/state.h"

struct block_device;

struct dd_headers {
	struct dd_header volume;
	struct dd_header label;		/* of the data device, if there are two */
};

/*
 * Reads and checks a volume's devices, which may be the same, and writes nothing. Returns NULL,
 * or a constant sentence that names the fault.
 */
const char *dd_super_probe(struct block_device *data, struct block_device *metadata,
			   struct dd_headers *headers);

static inline bool dd_may_have_packs(struct dd_meta *meta)
{
	return le64_to_cpu(READ_ONCE(meta->header.super.incompat)) & DD_INCOMPAT_PACKS;
}

/* Returns the limit, or 0. It lapses when this sees that the device is no larger. Never sleeps. */
u64 dd_limit_in_force(struct dd_meta *meta);

/* Both are for holders of the commit lock, and flush. A failure makes the volume read-only. */
int dd_super_write(struct dd_meta *meta, bool clean);
/*
 * The same at a start and a stop. It also brings the data device's label up to date, and stamps that
 * device with the superblock's sequence, so that an old copy of either device can be told.
 */
int dd_super_stamp(struct dd_meta *meta, bool clean);

#endif
