// SPDX-License-Identifier: GPL-2.0-or-later
#include "volume.h"

static const char *growth_fault(struct dd_volume *vol, struct dd_geometry sizes)
{
	const char *fault;

	sizes.member = vol->geo.member;
	fault = dd_growth_fault(&vol->geo, &sizes);
	if (fault)
		return fault;
	if (sizes.data_blocks > bdev_nr_sectors(vol->data) / DD_BLOCK_SECTORS ||
	    sizes.metadata_blocks > bdev_nr_sectors(vol->metadata) / DD_BLOCK_SECTORS)
		return "A device is smaller than the size that was asked for";
	return NULL;
}

int dd_grow_plan(struct dd_volume *vol, const struct dd_geometry *sizes)
{
	const char *fault = growth_fault(vol, *sizes);

	if (fault) {
		DMERR("%s: %s", vol->name, fault);
		return -EINVAL;
	}
	/* What it has withheld was reckoned with the present sizes. */
	if (READ_ONCE(vol->recount.pending)) {
		DMERR("%s: The volume can grow once its recount has ended", vol->name);
		return -EBUSY;
	}
	vol->planned.data_blocks = sizes->data_blocks;
	vol->planned.metadata_blocks = sizes->metadata_blocks;
	WRITE_ONCE(vol->planned.logical_blocks, sizes->logical_blocks);
	return 0;
}

bool dd_grow_allows(struct dd_volume *vol, sector_t length)
{
	return length == READ_ONCE(vol->geo.logical_blocks) * DD_BLOCK_SECTORS ||
	       length == READ_ONCE(vol->planned.logical_blocks) * DD_BLOCK_SECTORS;
}

void dd_grow_apply(struct dd_volume *vol, sector_t length)
{
	const struct dd_geometry sizes = vol->planned;
	const char *fault;

	if (length != sizes.logical_blocks * DD_BLOCK_SECTORS)
		return;
	fault = growth_fault(vol, sizes);
	if (fault) {
		DMERR("%s: it cannot grow after all: %s", vol->name, fault);
		return;
	}
	WRITE_ONCE(vol->geo.metadata_blocks, sizes.metadata_blocks);
	WRITE_ONCE(vol->geo.data_blocks, sizes.data_blocks);
	WRITE_ONCE(vol->geo.logical_blocks, sizes.logical_blocks);
	WRITE_ONCE(vol->planned.logical_blocks, 0);
	dd_changes_rescale(vol);
}
