/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * All volumes. A reload makes its new table while the old one is live, so both must share one
 * volume. And all mapped devices count as one holder of a disk, so only this stops a second name.
 */
#ifndef DD_REGISTRY_H
#define DD_REGISTRY_H

#include "volume.h"

/* What a table asks for. */
struct dd_claimant {
	struct mapped_device *md;
	struct block_device *data;
	struct block_device *metadata;
	bool writable;
};

/* One volume for each device, whichever table asks, and one writer for each UUID. */
struct dd_volume *dd_registry_get(const struct dd_claimant *table, const char **fault);
void dd_registry_put(struct dd_volume *vol, bool writable);
/* Visits the volumes, the newest first, until a visit fails. */
int dd_registry_visit(int (*visit)(struct dd_volume *vol));
/* Gives the mapped device's sysfs directory to this volume. */
void dd_registry_expose(struct dd_volume *vol);

#endif
