// SPDX-License-Identifier: GPL-2.0-or-later
/* A volume's life: made for a table, loaded at its first resume, and left clean when suspended. */
#include <linux/delay.h>
#include <linux/random.h>

#include "base/compat.h"
#include "base/device.h"
#include "base/mode.h"
#include "control/grow.h"
#include "control/heal.h"
#include "control/snapshot.h"
#include "control/task.h"
#include "interface/config.h"
#include "io/full.h"
#include "io/route.h"
#include "lookup/budget.h"
#include "lookup/changes.h"
#include "lookup/disks.h"
#include "lookup/index.h"
#include "lookup/lookup.h"
#include "lookup/packs.h"
#include "lookup/readcache.h"
#include "lookup/sample.h"
#include "meta/commit.h"
#include "meta/fingerprint.h"
#include "meta/meta.h"
#include "meta/schedule.h"
#include "meta/space.h"
#include "meta/super.h"
#include "request/gate.h"
#include "request/lock.h"
#include "shrink/forward.h"
#include "shrink/shrink.h"
#include "upkeep/logbook.h"
#include "upkeep/passdown.h"
#include "upkeep/stall.h"
#include "upkeep/upkeep.h"
#include "volume.h"

static struct dd_volume *volume_above(struct dd_meta *meta)
{
	return container_of(meta, struct dd_volume, meta);
}

static void forget(struct dd_meta *meta, dd_physical_t block)
{
	struct dd_lookup *lookup = &volume_above(meta)->lookup;

	dd_index_forget(&lookup->index, block);
	dd_read_cache_forget(lookup, block);
	dd_forwards_forget(&volume_above(meta)->control, block);
}

static bool confirms(struct dd_meta *meta, dd_physical_t block, const u8 *digest)
{
	return dd_index_confirms(&volume_above(meta)->lookup.index, block, digest);
}

static void fingerprint_changed(struct dd_meta *meta, dd_physical_t block, u64 old, u64 new)
{
	dd_sample_replace(&volume_above(meta)->lookup, block, old, new);
}

static void room_changed(struct dd_meta *meta)
{
	dd_full_retry(&volume_above(meta)->io);
}

static void recount_changed(struct dd_meta *meta)
{
	dd_budget_divide(&volume_above(meta)->lookup);
}

static void summaries_grew(struct dd_meta *meta)
{
	dd_budget_lend(&volume_above(meta)->lookup);
}

static void leaf_goes(struct dd_meta *meta, dd_logical_t first)
{
	dd_changes_note_gap(&volume_above(meta)->lookup, first);
}

static void mapped_changed(struct dd_meta *meta, dd_logical_t first, int change)
{
	dd_disk_account(&volume_above(meta)->lookup, first, change);
}

static void counts_spoiled(struct dd_meta *meta)
{
	dd_heal(&volume_above(meta)->control);
}

static void do_chores(struct dd_meta *meta, unsigned int chores)
{
	dd_upkeep_do(&volume_above(meta)->upkeep, chores);
}

static const struct dd_listener listener = {
	forget, confirms, fingerprint_changed, room_changed, recount_changed, summaries_grew,
	leaf_goes, mapped_changed, counts_spoiled, dd_stall, dd_stall_end, do_chores
};

static void stack_layers(struct dd_volume *vol)
{
	vol->meta.base = &vol->base;
	vol->meta.listener = &listener;
	vol->upkeep.base = &vol->base;
	vol->upkeep.meta = &vol->meta;
	vol->lookup.base = &vol->base;
	vol->lookup.meta = &vol->meta;
	vol->io.base = &vol->base;
	vol->io.meta = &vol->meta;
	vol->io.lookup = &vol->lookup;
	vol->io.interceptor = &vol->control.snapshots;
	vol->control.base = &vol->base;
	vol->control.meta = &vol->meta;
	vol->control.upkeep = &vol->upkeep;
	vol->control.lookup = &vol->lookup;
	vol->control.io = &vol->io;
}

/* Each layer sets up its locks and its works even if another has failed, so that all can be destroyed. */
static int init_layers(struct dd_volume *vol)
{
	const int base = dd_base_init(&vol->base, &vol->meta.header.super);
	const int meta = dd_meta_init(&vol->meta);
	const int upkeep = dd_upkeep_init(&vol->upkeep);
	const int lookup = dd_lookup_init(&vol->lookup);
	const int io = dd_io_init(&vol->io);

	mutex_init(&vol->control.state_lock);
	dd_snapshots_init(&vol->control.snapshots);
	dd_healing_init(&vol->control);
	dd_config_init(&vol->control.config);
	return meta ?: upkeep ?: lookup ?: io ?: base ?: dd_tasks_init(&vol->control);
}

struct dd_volume *dd_volume_create(struct mapped_device *md, struct block_device *data,
				   struct block_device *metadata, const struct dd_header *header)
{
	struct dd_volume *vol = kvzalloc(sizeof(*vol), GFP_KERNEL);
	int err;

	if (!vol)
		return ERR_PTR(-ENOMEM);
	vol->base.md = md;
	vol->base.data = data;
	vol->base.metadata = metadata;
	vol->meta.header = *header;
	stack_layers(vol);
	err = init_layers(vol);
	if (!err)
		return vol;
	dd_volume_destroy(vol);
	return ERR_PTR(err);
}

void dd_volume_destroy(struct dd_volume *vol)
{
	/* A change of setting can start these while the volume is suspended. */
	dd_timers_stop(&vol->meta);
	cancel_delayed_work_sync(&vol->io.trim.rest);
	cancel_delayed_work_sync(&vol->control.healing);
	dd_logbook_close(&vol->upkeep);
	dd_base_drain(&vol->base);

	mempool_exit(&vol->control.tasks);
	dd_forwards_end(&vol->control);
	dd_snapshots_destroy(&vol->control.snapshots);
	dd_io_destroy(&vol->io);
	dd_lookup_destroy(&vol->lookup);
	dd_upkeep_destroy(&vol->upkeep);
	dd_meta_destroy(&vol->meta);
	dd_base_destroy(&vol->base);
	kvfree(vol);
}

static bool is_same_volume(struct dd_volume *vol, const struct dd_super *found)
{
	const struct dd_super *known = &vol->meta.header.super;
	const struct dd_geometry geo = dd_geometry_of(found);

	return !memcmp(found->uuid, known->uuid, DD_UUID_SIZE) && found->hash == known->hash &&
	       !((found->incompat ^ known->incompat) & cpu_to_le64(DD_INCOMPAT_POOL)) &&
	       found->sector_size == known->sector_size && !memcmp(&geo, &vol->base.geo, sizeof(geo));
}

/* The devices may have changed since the table was loaded, or while it was suspended. */
static const char *load(struct dd_volume *vol, struct dd_headers *headers)
{
	const struct dd_super *found = &headers->volume.super;
	const char *fault = dd_super_probe(vol->base.data, vol->base.metadata, headers);

	if (fault)
		return fault;
	if (!is_same_volume(vol, found) ||
	    (vol->loaded && found->sequence != vol->meta.header.super.sequence))
		return "Something else has changed its devices";
	if (vol->loaded)
		return NULL;

	vol->meta.header = headers->volume;
	dd_logbook_load(&vol->upkeep);
	if (dd_meta_load(&vol->meta))
		return "The root of its map is unreadable: run dedupctl repair";
	dd_lookup_load(&vol->lookup);
	vol->loaded = true;
	return NULL;
}

static void begin_writing(struct dd_volume *vol, struct dd_headers *headers, sector_t length)
{
	u8 *secret = vol->meta.header.super.notes.secret;
	int err;

	if (le64_to_cpu(vol->meta.header.super.ro_compat) & ~DD_RO_COMPAT_KNOWN) {
		dd_stop_writing(&vol->base, "it uses a feature that this module cannot write");
		return;
	}
	if (headers->volume.bad_copies || headers->label.bad_copies)
		DMWARN("%s: rewriting a damaged superblock from its copy", vol->base.name);

	/* A kernel that died may have left what we read in a disk's cache and nowhere else. */
	dd_commit_lock(&vol->meta);
	err = dd_device_flush(&vol->base, vol->base.data);
	if (!err && dd_is_split(&vol->base.geo))
		err = dd_device_flush(&vol->base, vol->base.metadata);
	if (!err)
		dd_grow_apply(&vol->control, length);
	if (!memchr_inv(secret, 0, DD_SECRET_SIZE))
		get_random_bytes_wait(secret, DD_SECRET_SIZE);
	vol->meta.label = headers->label;
	if (!err) {
		dd_logbook_provide(&vol->upkeep);
		dd_super_stamp(&vol->meta, false);
	}
	mutex_unlock(&vol->meta.commit.lock);
}

void dd_volume_resume(struct dm_target *ti, struct dd_volume *vol, const struct dd_layer *settings)
{
	struct dd_headers *headers = kzalloc(sizeof(*headers), GFP_NOIO | __GFP_NOFAIL);
	const char *fault = NULL;

	mutex_lock(&vol->control.state_lock);
	dd_base_refresh_name(&vol->base);
	dd_stall_limit(&vol->base, true);
	WRITE_ONCE(vol->base.refusals.of_data, false);
	dd_set_table(&vol->base, ti->table);
	WRITE_ONCE(vol->base.read_only, !dd_table_is_writable(ti->table));
	/* After a failed write the disk may differ from memory, which is all that reads need. */
	if (!vol->loaded || vol->base.mode < DD_MODE_RO)
		fault = load(vol, headers);
	if (fault)
		dd_fail(&vol->base, fault);
	dd_config_load(&vol->control, settings);
	if (!fault && dd_may_have_packs(&vol->meta) && dd_packs_enable(&vol->lookup))
		dd_fail(&vol->base, "There is not enough free memory to read its packs");

	if (dd_is_writable(&vol->base))
		begin_writing(vol, headers, ti->len);
	dd_shrink_apply(&vol->control, ti->len);
	/* `memory auto` follows the data device's size. */
	dd_config_load(&vol->control, NULL);
	dd_full_evict(&vol->io, BLK_STS_OK);
	dd_stall_limit(&vol->base, false);
	dd_logbook_open(&vol->upkeep);
	if (vol->base.mode != DD_MODE_FAIL) {
		dd_upkeep_start(&vol->upkeep);
		dd_space_freed(&vol->meta);
		dd_lookup_run(&vol->lookup, true);
		vol->control.running = true;
		dd_heal(&vol->control);
	}
	mutex_unlock(&vol->control.state_lock);
	kfree(headers);
}

void dd_volume_suspend(struct dd_volume *vol)
{
	mutex_lock(&vol->control.state_lock);
	dd_lookup_run(&vol->lookup, false);
	dd_upkeep_stop(&vol->upkeep);
	dd_full_quiesce(&vol->io);
	if (vol->control.running)
		dd_fingerprints_settle(&vol->meta);
	dd_upkeep_quiesce(&vol->upkeep);
	dd_passdown_finish(&vol->meta);

	dd_commit_lock(&vol->meta);
	if (vol->control.running && dd_is_writable(&vol->base) && !dd_changes_save(&vol->lookup))
		dd_super_stamp(&vol->meta, !dd_is_recounting(&vol->meta) &&
					   !atomic_read(&vol->meta.groups.active_pages));
	mutex_unlock(&vol->meta.commit.lock);

	dd_logbook_close(&vol->upkeep);
	vol->control.running = false;
	flush_work(&vol->base.event_work);
	dd_set_table(&vol->base, NULL);
	mutex_unlock(&vol->control.state_lock);
}

int dd_volume_freeze(struct dd_volume *vol)
{
	int err = 0;

	dd_stall_limit(&vol->base, true);
	mutex_lock(&vol->control.state_lock);
	if (vol->control.running && !vol->frozen) {
		vol->frozen = true;
		err = dd_gate_close(&vol->io.gate, true);
		dd_upkeep_stop(&vol->upkeep);
		if (err) {
			DMERR("%s: the host cannot hibernate while requests are unfinished",
			      vol->base.name);
		} else {
			dd_upkeep_quiesce(&vol->upkeep);
			dd_passdown_finish(&vol->meta);
			dd_logbook_close(&vol->upkeep);
		}
	}
	mutex_unlock(&vol->control.state_lock);
	return err;
}

int dd_volume_recheck(struct dd_volume *vol)
{
	struct dd_headers *headers = kzalloc(sizeof(*headers), GFP_NOIO | __GFP_NOFAIL);
	const char *fault = NULL;

	mutex_lock(&vol->control.state_lock);
	if (vol->frozen && vol->base.mode < DD_MODE_RO)
		fault = load(vol, headers);
	if (fault)
		dd_fail(&vol->base, fault);
	mutex_unlock(&vol->control.state_lock);
	kfree(headers);
	return 0;
}

int dd_volume_thaw(struct dd_volume *vol)
{
	mutex_lock(&vol->control.state_lock);
	/* A task may have suspended and resumed it since the tasks thawed. */
	if (vol->frozen && vol->control.running && vol->base.mode != DD_MODE_FAIL)
		dd_upkeep_start(&vol->upkeep);
	if (vol->frozen && vol->control.running)
		dd_logbook_open(&vol->upkeep);
	dd_stall_limit(&vol->base, false);
	if (vol->frozen)
		dd_gate_open(&vol->io.gate);
	vol->frozen = false;
	mutex_unlock(&vol->control.state_lock);
	return 0;
}
