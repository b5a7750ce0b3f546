// SPDX-License-Identifier: GPL-2.0-or-later
#include "control/grow.h"
#include "lookup/changes.h"
#include "lookup/stream.h"
#include "meta/super.h"
#include "upkeep/recount.h"

static const char *growth_fault(struct dd_control *control, struct dd_geometry sizes)
{
	const u64 limit = dd_limit_in_force(control->meta);
	const char *fault;

	sizes.member = control->base->geo.member;
	fault = dd_growth_fault(&control->base->geo, &sizes);
	if (fault)
		return fault;
	if (sizes.data_blocks > bdev_nr_sectors(control->base->data) / DD_BLOCK_SECTORS ||
	    sizes.metadata_blocks > bdev_nr_sectors(control->base->metadata) / DD_BLOCK_SECTORS)
		return "A device is smaller than the size that was asked for";
	if (limit && sizes.data_blocks > max(limit, control->base->geo.data_blocks))
		return "A shrink's limit keeps the volume from taking up that space: see dedupctl resize --device-size";
	return NULL;
}

void dd_plan_cancel(struct dd_control *control)
{
	control->shrinks = false;
	WRITE_ONCE(control->planned.logical_blocks, 0);
	WRITE_ONCE(control->io->fence, 0);
}

int dd_grow_plan(struct dd_control *control, const struct dd_geometry *sizes)
{
	const char *fault = growth_fault(control, *sizes);

	lockdep_assert_held(&control->state_lock);
	if (fault) {
		DMERR("%s: %s", control->base->name, fault);
		return -EINVAL;
	}
	dd_plan_cancel(control);
	control->planned.data_blocks = sizes->data_blocks;
	control->planned.metadata_blocks = sizes->metadata_blocks;
	WRITE_ONCE(control->planned.logical_blocks, sizes->logical_blocks);
	return 0;
}

bool dd_grow_allows(struct dd_control *control, sector_t length)
{
	return length == READ_ONCE(control->base->geo.logical_blocks) * DD_BLOCK_SECTORS ||
	       length == READ_ONCE(control->planned.logical_blocks) * DD_BLOCK_SECTORS;
}

void dd_set_logical_size(struct dd_control *control, u64 blocks)
{
	unsigned int i;

	/* The slices get other addresses. */
	for (i = 0; blocks != control->base->geo.logical_blocks && i < DD_SLICES; i++)
		dd_stream_reset(control->lookup, i);
	WRITE_ONCE(control->base->geo.logical_blocks, blocks);
}

void dd_grow_apply(struct dd_control *control, sector_t length)
{
	const struct dd_geometry sizes = control->planned;
	const char *fault;

	lockdep_assert_held(&control->state_lock);
	if (control->shrinks || length != sizes.logical_blocks * DD_BLOCK_SECTORS)
		return;
	fault = growth_fault(control, sizes);
	if (fault) {
		DMERR("%s: it cannot grow after all: %s", control->base->name, fault);
		return;
	}
	WRITE_ONCE(control->base->geo.metadata_blocks, sizes.metadata_blocks);
	WRITE_ONCE(control->base->geo.data_blocks, sizes.data_blocks);
	dd_set_logical_size(control, sizes.logical_blocks);
	WRITE_ONCE(control->planned.logical_blocks, 0);
	dd_changes_rescale(control->lookup);
	if (dd_is_recounting(control->meta))
		dd_recount_restart(control->upkeep);
}
