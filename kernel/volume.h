/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * A volume: everything that outlives a table reload. Tables that name the same devices share one.
 * Each layer points to those below it, and only this folder sees them all.
 */
#ifndef DD_VOLUME_H
#define DD_VOLUME_H

#include "control/state.h"

struct dd_volume {
	struct list_head node;		/* these three under the registry's lock */
	unsigned int users;
	unsigned int writable_users;
	bool loaded;			/* these two under the state lock */
	bool frozen;			/* for hibernation */

	struct dd_control control;
	struct dd_io io;
	struct dd_lookup lookup;
	struct dd_upkeep upkeep;
	struct dd_meta meta;
	struct dd_base base;
};

/* Neither function does I/O to change the devices. */
struct dd_volume *dd_volume_create(struct mapped_device *md, struct block_device *data,
				   struct block_device *metadata, const struct dd_header *header);
void dd_volume_destroy(struct dd_volume *vol);
/* @settings is NULL unless the table is a new one. A failure shows in the mode. */
void dd_volume_resume(struct dm_target *ti, struct dd_volume *vol, const struct dd_layer *settings);
/* With no request in flight. */
void dd_volume_suspend(struct dd_volume *vol);
/*
 * For hibernation, while no task runs. From freezing to thawing the volume writes nothing.
 * Freezing gives -EBUSY if its requests do not end. Rechecking is for memory that has been restored.
 */
int dd_volume_freeze(struct dd_volume *vol);
int dd_volume_recheck(struct dd_volume *vol);
int dd_volume_thaw(struct dd_volume *vol);

#endif
