// SPDX-License-Identifier: GPL-2.0-or-later
#include "base/lapse.h"
#include "base/slab.h"
#include "meta/alloc.h"
#include "meta/cache.h"
#include "meta/commit.h"
#include "meta/damage.h"
#include "meta/fingerprint.h"
#include "meta/group.h"
#include "meta/map.h"
#include "meta/meta.h"
#include "meta/passdown.h"

static int alloc_buffers(void **buffers, unsigned int count)
{
	while (count--) {
		buffers[count] = dd_data_alloc(GFP_KERNEL);
		if (!buffers[count])
			return -ENOMEM;
	}
	return 0;
}

static void free_buffers(void **buffers, unsigned int count)
{
	while (count--)
		dd_data_free(buffers[count]);
}

int dd_meta_init(struct dd_meta *meta)
{
	int err = dd_cache_init(&meta->cache);

	dd_groups_init(&meta->groups);
	dd_alloc_init(&meta->alloc);
	init_waitqueue_head(&meta->inflight.lifted);
	dd_passdown_init(&meta->passdown);
	dd_fingerprints_refill(meta);
	dd_lapses_init(&meta->lapses);
	spin_lock_init(&meta->damage.lock);
	dd_commit_init(&meta->commit);

	err = err ?: dd_map_init(&meta->map);
	err = err ?: alloc_buffers(meta->pageout.buffers, DD_PAGEOUT_BUFFERS);
	err = err ?: alloc_buffers(meta->commit.snapshots, DD_COMMIT_LEAVES);
	return err ?: alloc_buffers(meta->damage.snapshots, DD_DAMAGE_PAGES);
}

void dd_meta_destroy(struct dd_meta *meta)
{
	dd_lapses_destroy(&meta->lapses);
	free_buffers(meta->damage.snapshots, DD_DAMAGE_PAGES);
	free_buffers(meta->commit.snapshots, DD_COMMIT_LEAVES);
	free_buffers(meta->pageout.buffers, DD_PAGEOUT_BUFFERS);
	dd_map_destroy(meta);
	dd_cache_destroy(&meta->cache);
}

int dd_meta_load(struct dd_meta *meta)
{
	dd_groups_load(meta);
	dd_alloc_load(meta);
	if (dd_map_load(meta))
		return -EIO;
	atomic64_set(&meta->map.lost, le64_to_cpu(meta->header.super.notes.lost_blocks));
	dd_damage_load(meta);
	return 0;
}
