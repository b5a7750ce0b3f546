// SPDX-License-Identifier: GPL-2.0-or-later
/* A volume's life: made for a table, loaded at its first resume, and left clean when suspended. */
#include <crypto/hash.h>
#include <linux/delay.h>
#include <linux/random.h>

#include "volume.h"

#define FREEZE_PATIENCE (20 * HZ)

static const struct {
	const char *name;
	unsigned int flags;
	int threads;
} queue_info[DD_QUEUE_COUNT] = {
	[DD_QUEUE_READ]		= { "read", WQ_UNBOUND, 32 },
	[DD_QUEUE_DISCARD]	= { "discard", WQ_UNBOUND, 1 },
	[DD_QUEUE_WRITE]	= { "write", WQ_UNBOUND, 32 },
	[DD_QUEUE_STALLED]	= { "stalled", WQ_UNBOUND, 32 },
	[DD_QUEUE_HASH]		= { "hash", WQ_UNBOUND, 0 },
	[DD_QUEUE_SPACE]	= { "space", WQ_UNBOUND, 1 },
	[DD_QUEUE_FINISH]	= { "finish", DD_WQ_PERCPU, 8 },
	[DD_QUEUE_PASSDOWN]	= { "passdown", WQ_UNBOUND, 1 },
	[DD_QUEUE_COMMIT]	= { "commit", WQ_UNBOUND | WQ_HIGHPRI, 1 },
};

static int alloc_buffers(void **buffers, unsigned int count)
{
	while (count--) {
		buffers[count] = dd_buffer_alloc(GFP_KERNEL);
		if (!buffers[count])
			return -ENOMEM;
	}
	return 0;
}

static void free_buffers(void **buffers, unsigned int count)
{
	while (count--)
		dd_buffer_free(buffers[count]);
}

static int alloc_queues(struct dd_volume *vol)
{
	unsigned int i;

	for (i = 0; i < DD_QUEUE_COUNT; i++) {
		vol->queues[i] = alloc_workqueue("dedup-%s", queue_info[i].flags | WQ_MEM_RECLAIM,
						 queue_info[i].threads, queue_info[i].name);
		if (!vol->queues[i])
			return -ENOMEM;
	}
	return 0;
}

static int alloc_hash(struct dd_volume *vol)
{
	struct crypto_shash *sha256;

	if (vol->header.super.hash != DD_HASH_SHA256)
		return 0;
	sha256 = crypto_alloc_shash("sha256", 0, 0);
	if (IS_ERR(sha256))
		return PTR_ERR(sha256);
	vol->sha256 = sha256;
	return 0;
}

static void init_parts(struct dd_volume *vol)
{
	mutex_init(&vol->state_lock);
	dd_mode_init(vol);
	dd_config_init(&vol->config);
	dd_budget_init(&vol->budget);
	spin_lock_init(&vol->damage.lock);
	dd_lapses_init(&vol->lapses);
	init_waitqueue_head(&vol->inflight.lifted);
	dd_read_cache_init(&vol->read_cache);
	dd_sampler_init(&vol->sampler);
	dd_ranges_init(&vol->ranges);
	dd_streams_init(&vol->streams);
	dd_groups_init(&vol->groups);
	dd_alloc_init(&vol->alloc);
	dd_claims_init(&vol->claims);
	dd_locks_init(&vol->locks);
	dd_commit_init(&vol->commit);
	dd_space_init(&vol->space);
	dd_passdown_init(&vol->passdown);
	dd_trim_init(&vol->trim);
	dd_fingerprints_refill(vol);
}

/* Whatever part fails, dd_volume_destroy() can undo the others. */
static int alloc_parts(struct dd_volume *vol)
{
	int err = dd_cache_init(&vol->cache);

	vol->totals = alloc_percpu(struct dd_totals);
	if (!vol->totals)
		return -ENOMEM;
	err = err ?: dd_pumps_create(vol);
	err = err ?: dd_map_init(&vol->map);
	err = err ?: dd_index_init(&vol->index);
	err = err ?: dd_budget_resize(vol, dd_settings[DD_SET_MEMORY].min);
	err = err ?: bioset_init(&vol->bios, 16, 0, BIOSET_NEED_BVECS | BIOSET_NEED_RESCUER);
	err = err ?: dd_block_pool_init(&vol->write_pool, DD_WRITE_BLOCKS, DD_BLOCKS_IN_FLIGHT);
	err = err ?: dd_block_pool_init(&vol->compare_pool, DD_COMPARE_BLOCKS, 5 * DD_COMPARE_BLOCKS);
	err = err ?: alloc_buffers(vol->pageout.buffers, DD_PAGEOUT_BUFFERS);
	err = err ?: alloc_buffers(vol->commit.snapshots, DD_COMMIT_LEAVES);
	err = err ?: alloc_buffers(vol->damage.snapshots, DD_DAMAGE_PAGES);
	return err ?: alloc_queues(vol) ?: alloc_hash(vol);
}

struct dd_volume *dd_volume_create(struct mapped_device *md, struct block_device *data,
				   struct block_device *metadata, const struct dd_header *header)
{
	struct dd_volume *vol = kvzalloc(sizeof(*vol), GFP_KERNEL);
	int err;

	if (!vol)
		return ERR_PTR(-ENOMEM);
	vol->md = md;
	vol->name = dm_device_name(md);
	vol->data = data;
	vol->metadata = metadata;
	vol->header = *header;
	vol->geo = dd_geometry_of(&header->super);
	vol->sector_size = le16_to_cpu(header->super.sector_size);
	memcpy(vol->uuid, header->super.uuid, DD_UUID_SIZE);
	vol->seed = dd_checksum_seed(header->super.uuid);
	init_parts(vol);
	err = alloc_parts(vol);
	if (!err)
		return vol;
	dd_volume_destroy(vol);
	return ERR_PTR(err);
}

void dd_volume_destroy(struct dd_volume *vol)
{
	unsigned int i;

	/* A change of setting can start these while the volume is suspended. */
	cancel_delayed_work_sync(&vol->commit.map_timer);
	cancel_delayed_work_sync(&vol->commit.lazy_timer);
	cancel_delayed_work_sync(&vol->trim.rest);
	for (i = 0; i < DD_QUEUE_COUNT; i++)
		if (vol->queues[i])
			destroy_workqueue(vol->queues[i]);
	cancel_work_sync(&vol->event_work);
	cancel_work_sync(&vol->budget.icache_work);

	dd_read_cache_set_budget(vol, 0);
	dd_budget_destroy(vol);
	crypto_free_shash(vol->sha256);
	dd_lapses_destroy(&vol->lapses);
	free_buffers(vol->damage.snapshots, DD_DAMAGE_PAGES);
	free_buffers(vol->commit.snapshots, DD_COMMIT_LEAVES);
	free_buffers(vol->pageout.buffers, DD_PAGEOUT_BUFFERS);
	dd_block_pool_destroy(&vol->compare_pool);
	dd_block_pool_destroy(&vol->write_pool);
	bioset_exit(&vol->bios);
	dd_index_destroy(&vol->index);
	dd_map_destroy(vol);
	dd_cache_destroy(&vol->cache);
	free_percpu(vol->pumps);
	free_percpu(vol->totals);
	kvfree(vol);
}

static bool is_same_volume(struct dd_volume *vol, const struct dd_super *found)
{
	const struct dd_super *known = &vol->header.super;
	const struct dd_geometry geo = dd_geometry_of(found);

	return !memcmp(found->uuid, known->uuid, DD_UUID_SIZE) && found->hash == known->hash &&
	       found->sector_size == known->sector_size && !memcmp(&geo, &vol->geo, sizeof(geo));
}

/* The devices may have changed since the table was loaded, or while it was suspended. */
static const char *load(struct dd_volume *vol, struct dd_headers *headers)
{
	const struct dd_super *found = &headers->volume.super;
	const char *fault = dd_super_probe(vol->data, vol->metadata, headers);

	if (fault)
		return fault;
	if (!is_same_volume(vol, found) ||
	    (vol->loaded && found->sequence != vol->header.super.sequence))
		return "Something else has changed its devices";
	if (vol->loaded)
		return NULL;

	vol->header = headers->volume;
	dd_groups_load(vol);
	dd_alloc_load(vol);
	if (dd_map_load(vol))
		return "The root of its map is unreadable: run dedupctl repair";
	atomic64_set(&vol->map.lost, le64_to_cpu(found->notes.lost_blocks));
	dd_damage_load(vol);
	dd_ranges_load(vol);
	dd_changes_load(vol);
	dd_sampler_rewind(vol);
	vol->loaded = true;
	return NULL;
}

static void begin_writing(struct dd_volume *vol, struct dd_headers *headers, sector_t length)
{
	u8 *secret = vol->header.super.notes.secret;
	int err;

	if (le64_to_cpu(vol->header.super.ro_compat) & ~DD_RO_COMPAT_KNOWN) {
		dd_stop_writing(vol, "it uses a feature that this module cannot write");
		return;
	}
	if (headers->volume.bad_copies || headers->label.bad_copies)
		DMWARN("%s: rewriting a damaged superblock from its copy", vol->name);

	/* A kernel that died may have left what we read in a disk's cache and nowhere else. */
	dd_commit_lock(vol);
	err = dd_device_flush(vol, vol->data);
	if (!err && dd_is_split(&vol->geo))
		err = dd_device_flush(vol, vol->metadata);
	if (!err)
		dd_grow_apply(vol, length);
	if (!memchr_inv(secret, 0, DD_SECRET_SIZE))
		get_random_bytes_wait(secret, DD_SECRET_SIZE);
	vol->label = headers->label;
	if (!err)
		dd_super_stamp(vol, false);
	mutex_unlock(&vol->commit.lock);
}

static void set_table(struct dd_volume *vol, struct dm_table *table)
{
	mutex_lock(&vol->event_lock);
	vol->table = table;
	mutex_unlock(&vol->event_lock);
}

void dd_volume_resume(struct dm_target *ti, struct dd_volume *vol, const struct dd_layer *settings)
{
	struct dd_headers *headers = kzalloc(sizeof(*headers), GFP_NOIO | __GFP_NOFAIL);
	const char *fault = NULL;

	mutex_lock(&vol->state_lock);
	set_table(vol, ti->table);
	WRITE_ONCE(vol->read_only, !dd_table_is_writable(ti->table));
	/* After a failed write the disk may differ from memory, which is all that reads need. */
	if (!vol->loaded || vol->mode < DD_MODE_RO)
		fault = load(vol, headers);
	if (fault)
		dd_fail(vol, fault);
	dd_config_load(vol, settings);

	if (dd_is_writable(vol))
		begin_writing(vol, headers, ti->len);
	dd_space_evict(vol, BLK_STS_OK);
	if (vol->mode != DD_MODE_FAIL) {
		dd_recount_start(vol);
		dd_space_freed(vol);
		dd_sampler_run(vol, true);
		vol->running = true;
	}
	mutex_unlock(&vol->state_lock);
	kfree(headers);
}

void dd_volume_suspend(struct dd_volume *vol)
{
	mutex_lock(&vol->state_lock);
	dd_sampler_run(vol, false);
	dd_recount_stop(vol);
	dd_space_quiesce(vol);
	if (vol->running)
		dd_fingerprints_settle(vol);
	dd_commit_quiesce(vol);
	dd_passdown_drain(vol);

	dd_commit_lock(vol);
	if (vol->running && dd_is_writable(vol) && !dd_changes_save(vol))
		dd_super_stamp(vol, !vol->recount.pending);
	mutex_unlock(&vol->commit.lock);

	vol->running = false;
	flush_work(&vol->event_work);
	set_table(vol, NULL);
	mutex_unlock(&vol->state_lock);
}

/* A write that waits for space would go on as soon as a commit frees some. */
static bool has_requests(struct dd_volume *vol)
{
	unsigned int i;

	for (i = 0; i < DD_QUEUE_COUNT; i++)
		flush_workqueue(vol->queues[i]);
	return dd_locks_age(&vol->locks) >= 0 || atomic_read(&vol->commit.direct) ||
	       delayed_work_pending(&vol->space.poll) || delayed_work_pending(&vol->trim.rest);
}

int dd_volume_freeze(struct dd_volume *vol)
{
	const unsigned long deadline = jiffies + FREEZE_PATIENCE;
	int err = 0;

	mutex_lock(&vol->state_lock);
	if (vol->running && !vol->frozen) {
		vol->frozen = true;
		dd_recount_stop(vol);
		while (!err && has_requests(vol)) {
			msleep(20);
			err = time_after(jiffies, deadline) ? -EBUSY : 0;
		}
		if (err)
			DMERR("%s: the host cannot hibernate while requests are unfinished", vol->name);
		else
			dd_commit_quiesce(vol);
		dd_passdown_drain(vol);
	}
	mutex_unlock(&vol->state_lock);
	return err;
}

int dd_volume_recheck(struct dd_volume *vol)
{
	struct dd_headers *headers = kzalloc(sizeof(*headers), GFP_NOIO | __GFP_NOFAIL);
	const char *fault = NULL;

	mutex_lock(&vol->state_lock);
	if (vol->frozen && vol->mode < DD_MODE_RO)
		fault = load(vol, headers);
	if (fault)
		dd_fail(vol, fault);
	mutex_unlock(&vol->state_lock);
	kfree(headers);
	return 0;
}

int dd_volume_thaw(struct dd_volume *vol)
{
	mutex_lock(&vol->state_lock);
	/* A task may have suspended and resumed it since the tasks thawed. */
	if (vol->frozen && vol->running && vol->mode != DD_MODE_FAIL && !vol->recount.thread)
		dd_recount_start(vol);
	vol->frozen = false;
	mutex_unlock(&vol->state_lock);
	return 0;
}
