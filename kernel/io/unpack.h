/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Serves the packed extents of a read. They are gathered first, so that neighbouring packs take one
 * request, and so that nobody waits for the map while holding a pack. A failure goes into the bio.
 */
#ifndef DD_UNPACK_H
#define DD_UNPACK_H

#include "io/extent.h"
#include "lookup/packs.h"

#define DD_UNPACK_PARTS 48U

struct dd_unpacking {
	struct dd_request *req;
	struct dd_pack_set set;
	unsigned int count;
	struct dd_packed_part {
		dd_physical_t block;
		unsigned int offset;	/* in the read, in sectors */
		unsigned int sectors;
	} parts[DD_UNPACK_PARTS];
};

void dd_unpack_begin(struct dd_unpacking *job, struct dd_request *req);
/* Both may wait for the device. */
void dd_unpack_add(struct dd_unpacking *job, unsigned int offset, const struct dd_read_extent *extent);
void dd_unpack_run(struct dd_unpacking *job);

#endif
