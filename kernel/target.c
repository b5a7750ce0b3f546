// SPDX-License-Identifier: GPL-2.0-or-later
/* The device-mapper target: one table's view of a volume. */
#include <linux/module.h>
#include <linux/sched/mm.h>

#include "base/buffer.h"
#include "base/compat.h"
#include "base/mode.h"
#include "base/slab.h"
#include "control/grow.h"
#include "interface/config.h"
#include "interface/message.h"
#include "hibernate.h"
#include "io/full.h"
#include "io/route.h"
#include "meta/cache.h"
#include "meta/map.h"
#include "meta/schedule.h"
#include "meta/space.h"
#include "registry.h"
#include "request/draft.h"
#include "request/request.h"
#include "upkeep/stall.h"
#include "volume.h"

#define CREATE_TRACE_POINTS
#include "base/trace.h"

/* Holes cost a discard nothing, so it may be as long as a bio allows. */
#define MAX_DISCARD_SECTORS (SZ_2G >> SECTOR_SHIFT)

struct dd_target {
	struct dd_volume *vol;
	struct dm_dev *data;
	struct dm_dev *metadata;	/* NULL for "-" */
	struct dd_layer settings;
	bool resumed;			/* at least once */
};

static struct dd_volume *volume_of(struct dm_target *ti)
{
	return ((struct dd_target *)ti->private)->vol;
}

static int refuse(struct dm_target *ti, const char *why, int err)
{
	ti->error = (char *)why;
	return err;
}

static int open_devices(struct dm_target *ti, const struct dd_table_line *line)
{
	struct dd_target *target = ti->private;
	int err = dm_get_device(ti, line->data, dm_table_get_mode(ti->table), &target->data);

	if (err)
		return refuse(ti, "Cannot open the data device", err);
	if (!line->metadata)
		return 0;
	err = dm_get_device(ti, line->metadata, dm_table_get_mode(ti->table), &target->metadata);
	if (err)
		return refuse(ti, "Cannot open the metadata device", err);
	if (target->metadata->bdev == target->data->bdev)
		return refuse(ti, "The two devices are the same: give - for the metadata", -EINVAL);
	return 0;
}

static int attach(struct dm_target *ti, unsigned int argc, char **argv)
{
	struct dd_target *target = ti->private;
	struct dd_table_line line;
	const char *fault = dd_parse_table_line(argc, argv, &line);
	struct dd_volume *vol;
	unsigned int i;
	int err;

	if (fault)
		return refuse(ti, fault, -EINVAL);
	target->settings = line.settings;

	err = open_devices(ti, &line);
	if (err)
		return err;
	vol = dd_registry_get(&(struct dd_claimant){
		dm_table_get_md(ti->table), target->data->bdev,
		(target->metadata ?: target->data)->bdev, dd_table_is_writable(ti->table)
	}, &fault);
	if (IS_ERR(vol))
		return refuse(ti, fault, PTR_ERR(vol));
	target->vol = vol;

	for (i = 0; i < DD_SETTING_COUNT; i++) {
		fault = dd_layer_has(&line.settings, i) ?
			dd_config_fault(&vol->control, i, line.settings.values[i]) : NULL;
		if (fault)
			return refuse(ti, fault, -EINVAL);
	}
	if (!dd_grow_allows(&vol->control, ti->len))
		return refuse(ti, "The table's length is not the volume's logical size", -EINVAL);
	if (dd_table_is_writable(ti->table) &&
	    le64_to_cpu(vol->meta.header.super.ro_compat) & ~DD_RO_COMPAT_KNOWN)
		return refuse(ti, "The volume uses an unknown feature, and can only be read", -EROFS);
	return 0;
}

static void dedup_dtr(struct dm_target *ti)
{
	struct dd_target *target = ti->private;

	if (target->vol)
		dd_registry_put(target->vol, dd_table_is_writable(ti->table));
	if (target->metadata)
		dm_put_device(ti, target->metadata);
	if (target->data)
		dm_put_device(ti, target->data);
	kfree(target);
}

static int dedup_ctr(struct dm_target *ti, unsigned int argc, char **argv)
{
	int err;

	ti->private = kzalloc(sizeof(struct dd_target), GFP_KERNEL);
	if (!ti->private)
		return refuse(ti, "Out of memory", -ENOMEM);
	err = attach(ti, argc, argv);
	if (err) {
		dedup_dtr(ti);
		return err;
	}

	ti->per_io_data_size = sizeof(struct dd_request);
	ti->accounts_remapped_io = true;
	ti->num_flush_bios = 1;
	ti->flush_supported = true;
	ti->num_discard_bios = 1;
	ti->discards_supported = true;
	ti->num_write_zeroes_bios = 1;
	return 0;
}

static int dedup_map(struct dm_target *ti, struct bio *bio)
{
	return dd_route(&volume_of(ti)->io, bio);
}

static int dedup_end_io(struct dm_target *ti, struct bio *bio, blk_status_t *status)
{
	return dd_route_end(&volume_of(ti)->io, bio, *status);
}

static void dedup_presuspend(struct dm_target *ti)
{
	dd_stall_limit(&volume_of(ti)->base, true);
	dd_full_evict(&volume_of(ti)->io,
		      dm_noflush_suspending(ti) ? BLK_STS_DM_REQUEUE : BLK_STS_NOSPC);
}

static void dedup_presuspend_undo(struct dm_target *ti)
{
	dd_stall_limit(&volume_of(ti)->base, false);
	dd_full_evict(&volume_of(ti)->io, BLK_STS_OK);
}

static void dedup_postsuspend(struct dm_target *ti)
{
	dd_volume_suspend(volume_of(ti));
}

static int dedup_preresume(struct dm_target *ti)
{
	/* Reclaim must not write to this device, which is suspended. */
	const unsigned int noio = memalloc_noio_save();
	struct dd_target *target = ti->private;

	dd_volume_resume(ti, target->vol, target->resumed ? NULL : &target->settings);
	dd_registry_expose(target->vol);
	WRITE_ONCE(target->resumed, true);
	memalloc_noio_restore(noio);
	return 0;
}

static void emit_info(struct dd_volume *vol, char *result, unsigned int maxlen)
{
	struct dd_space_figures space;
	unsigned int sz = 0;

	dd_drops_await(&vol->meta);
	space = dd_space_figures(&vol->meta);
	DMEMIT("%s %llu/%llu %llu/%llu %s", dd_mode_names[dd_mode(&vol->base)], space.data_used,
	       space.data_total, space.metadata_used, space.metadata_total,
	       dd_is_recounting(&vol->meta) ? "recounting" : "-");
}

/* With the live changes, so that loading the line again changes nothing. */
static void emit_table(struct dd_target *target, char *result, unsigned int maxlen)
{
	struct dd_layer settings = target->settings;
	char text[DD_VALUE_SIZE];
	unsigned int i, sz = 0;

	if (READ_ONCE(target->resumed))
		dd_config_overlay(&target->vol->control, &settings);
	DMEMIT("%s %s", target->data->name, target->metadata ? target->metadata->name : "-");
	if (settings.present)
		DMEMIT(" %u", 2 * (unsigned int)hweight64(settings.present));
	for (i = 0; i < DD_SETTING_COUNT; i++) {
		if (!dd_layer_has(&settings, i))
			continue;
		dd_setting_print(i, settings.values[i], text);
		DMEMIT(" %s %s", dd_settings[i].key, text);
	}
}

static void dedup_status(struct dm_target *ti, status_type_t type, unsigned int flags, char *result,
			 unsigned int maxlen)
{
	if (type == STATUSTYPE_INFO)
		emit_info(volume_of(ti), result, maxlen);
	else if (type == STATUSTYPE_TABLE)
		emit_table(ti->private, result, maxlen);
	else
		*result = '\0';
}

static int dedup_message(struct dm_target *ti, unsigned int argc, char **argv, char *result,
			 unsigned int maxlen)
{
	return dd_message(&volume_of(ti)->control, argc, argv, result, maxlen);
}

static int dedup_iterate_devices(struct dm_target *ti, iterate_devices_callout_fn fn, void *data)
{
	struct dd_target *target = ti->private;

	return fn(ti, target->data, 0, target->vol->base.geo.data_blocks * DD_BLOCK_SECTORS, data);
}

static void dedup_io_hints(struct dm_target *ti, struct queue_limits *limits)
{
	limits->logical_block_size = volume_of(ti)->base.sector_size;
	limits->physical_block_size = DD_BLOCK_SIZE;
	limits->io_min = max_t(unsigned int, limits->io_min, DD_BLOCK_SIZE);
	limits->alignment_offset = 0;
	limits->discard_granularity = DD_BLOCK_SIZE;
	limits->discard_alignment = 0;
	dd_limit_write_zeroes(limits, MAX_DISCARD_SECTORS);
	dd_limit_discards(limits, MAX_DISCARD_SECTORS);
}

static struct target_type dedup_target = {
	.name = DD_TARGET_NAME,
	.version = { DD_VERSION_MAJOR, DD_VERSION_MINOR, DD_VERSION_PATCH },
	.features = DM_TARGET_SINGLETON,
	.module = THIS_MODULE,
	.ctr = dedup_ctr,
	.dtr = dedup_dtr,
	.map = dedup_map,
	.end_io = dedup_end_io,
	.presuspend = dedup_presuspend,
	.presuspend_undo = dedup_presuspend_undo,
	.postsuspend = dedup_postsuspend,
	.preresume = dedup_preresume,
	.status = dedup_status,
	.message = dedup_message,
	.iterate_devices = dedup_iterate_devices,
	.io_hints = dedup_io_hints,
};

#define SHAPE(name, type) { name, sizeof(type), __alignof__(type) }

static const struct dd_slab_shape slab_shapes[DD_SLAB_COUNT] = {
	[DD_SLAB_DATA]		= { "dd_data", DD_BLOCK_SIZE, DD_BLOCK_SIZE, true },
	[DD_SLAB_BUFFER]	= SHAPE("dd_buffer", struct dd_buffer),
	[DD_SLAB_PAGE]		= SHAPE("dd_page", struct dd_page),
	[DD_SLAB_DRAFT]		= SHAPE("dd_draft", struct dd_draft),
	[DD_SLAB_DROP]		= SHAPE("dd_drop", struct dd_drop),
	[DD_SLAB_SHELF]		= SHAPE("dd_shelf", struct dd_shelf),
};

static int __init dedup_init(void)
{
	int err = dd_slabs_create(slab_shapes) ?: dd_hibernation_init();

	if (!err) {
		err = dm_register_target(&dedup_target);
		if (err)
			dd_hibernation_exit();
	}
	if (err)
		dd_slabs_destroy();
	return err;
}

static void __exit dedup_exit(void)
{
	dm_unregister_target(&dedup_target);
	dd_hibernation_exit();
	rcu_barrier();
	dd_slabs_destroy();
}

module_init(dedup_init);
module_exit(dedup_exit);

MODULE_DESCRIPTION(DM_NAME " target that deduplicates primary storage");
MODULE_LICENSE("GPL");
MODULE_VERSION(__stringify(DD_VERSION_MAJOR) "." __stringify(DD_VERSION_MINOR) "."
	       __stringify(DD_VERSION_PATCH));
MODULE_SOFTDEP("pre: sha256");
