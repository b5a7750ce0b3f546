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
#include "meta/pageout.h"
#include "meta/refcount.h"
#include "meta/schedule.h"

int dd_meta_init(struct dd_meta *meta)
{
	int err = dd_cache_init(&meta->cache);

	dd_alloc_init(&meta->alloc);
	init_waitqueue_head(&meta->inflight.lifted);
	dd_fingerprints_refill(meta);
	dd_lapses_init(&meta->lapses);
	spin_lock_init(&meta->damage.lock);
	xa_init(&meta->spoiled);
	dd_commit_init(&meta->commit);
	dd_chores_init(&meta->chores);
	dd_refs_init(meta);
	dd_rise_init(&meta->rise);

	err = dd_groups_init(&meta->groups) ?: err;
	err = dd_map_init(&meta->map) ?: err;
	err = dd_summaries_init(&meta->summaries) ?: err;
	err = err ?: dd_pageout_init(&meta->pageout, meta, REQ_SYNC);
	err = err ?: dd_data_alloc_all(meta->commit.snapshots, DD_COMMIT_LEAVES);
	return err ?: dd_data_alloc_all(meta->damage.snapshots, DD_DAMAGE_PAGES);
}

void dd_meta_destroy(struct dd_meta *meta)
{
	xa_destroy(&meta->spoiled);
	dd_lapses_destroy(&meta->lapses);
	dd_data_free_all(meta->damage.snapshots, DD_DAMAGE_PAGES);
	dd_data_free_all(meta->commit.snapshots, DD_COMMIT_LEAVES);
	dd_pageout_destroy(&meta->pageout);
	dd_map_destroy(meta);
	dd_groups_destroy(&meta->groups);
	dd_cache_destroy(&meta->cache);
	dd_summaries_destroy(&meta->summaries);
}

int dd_meta_load(struct dd_meta *meta)
{
	WRITE_ONCE(meta->limit, dd_limit_of(&meta->header.super));
	dd_groups_load(meta);
	dd_alloc_load(meta);
	if (dd_map_load(meta))
		return -EIO;
	atomic64_set(&meta->map.lost, le64_to_cpu(meta->header.super.notes.lost_blocks));
	dd_damage_load(meta);
	dd_rise_forget(&meta->rise);
	return 0;
}
