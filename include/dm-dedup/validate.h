/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Judges what comes from disk, for the module and the tools alike. A function that returns text
 * returns NULL if all is well, and otherwise a constant sentence that names the fault.
 */
#ifndef DM_DEDUP_VALIDATE_H
#define DM_DEDUP_VALIDATE_H

#include "layout.h"

DD_BEGIN_DECLS

struct dd_header {
	struct dd_super super;
	struct dd_stored_settings settings;
	unsigned int bad_copies;	/* a bit for each copy with an unsound or missing sector */
	unsigned int old_copies;	/* and for each sound one that a crash left behind */
};

/*
 * Takes the newer sound copy of each superblock sector, and checks it. @copies are the blocks at
 * dd_super_block(); one that could not be read is NULL. After a fault, header->super is all zeros
 * only if neither copy was sound.
 */
const char *dd_header_read(const void *const copies[DD_SUPER_COPIES], struct dd_header *header);
/* Fills @block with the sealed superblock for dd_super_block(@copy). */
void dd_header_write(const struct dd_header *header, unsigned int copy, void *block);

struct dd_geometry dd_geometry_of(const struct dd_super *super);
const char *dd_geometry_fault(const struct dd_geometry *geo);
const char *dd_growth_fault(const struct dd_geometry *from, const struct dd_geometry *to);
/*
 * A shrink's limit, or 0: the volume takes no new space on the data device from this block on, and does
 * not grow past it. While it is below data_blocks, the shrink is unfinished.
 */
__u64 dd_limit_of(const struct dd_super *super);
void dd_set_limit(struct dd_super *super, __u64 limit);
/* For a superblock whose geometry has no fault. */
const char *dd_totals_fault(const struct dd_super *super);

/* Whether these are one volume's devices, in this order. @metadata is NULL if none was given. */
const char *dd_pairing_fault(const struct dd_super *data, const struct dd_super *metadata);

/*
 * Whether a volume's two devices are of one age. @stamp is dd_label_stamp() or, for a cluster's
 * member, what dd_stamp_read() makes of the shared device's dd_stamp_block(): 0 if it cannot tell.
 */
const char *dd_age_fault(__u64 stamp, const struct dd_super *metadata);
/* A label that was never stamped is older than any that was, whatever its sequence. */
__u64 dd_label_stamp(const struct dd_super *label);
void dd_label_set_stamp(struct dd_super *label, __u64 stamp);
__u64 dd_stamp_block(const struct dd_super *member);
__u64 dd_stamp_read(const struct dd_super *member, const void *block);
void dd_stamp_write(const struct dd_super *member, __u64 stamp, void *block);

/* Whether a pack can lie where the address says. */
const char *dd_packed_address_fault(const struct dd_geometry *geo, __u64 address);

/* The content of pages whose checksums are sound. */
const char *dd_map_entry_fault(const struct dd_geometry *geo, struct dd_page_id id,
			       unsigned int slot, __u64 entry);
const char *dd_map_page_fault(const struct dd_geometry *geo, struct dd_page_id id,
			      const void *page);
const char *dd_descriptor_fault(const struct dd_geometry *geo, __u64 group,
				const struct dd_descriptor *descriptor);
/* Whether @range, which is in use, may stand beside the first @count of @others. */
const char *dd_range_fault(const struct dd_geometry *geo, const struct dd_range *range,
			   const struct dd_range *others, unsigned int count);

DD_END_DECLS

#endif
