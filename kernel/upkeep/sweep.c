// SPDX-License-Identifier: GPL-2.0-or-later
#include <linux/sched.h>

#include "base/mode.h"
#include "meta/commit.h"
#include "meta/map.h"
#include "meta/schedule.h"
#include "upkeep/survey.h"
#include "upkeep/sweep.h"

/* A map with fewer pages has too few upper ones to be worth loading. */
#define LARGE_MAP_PAGES	4096
/* Beyond these, the sweep rests for as long as it works. */
#define EAGER_PAGES	16384

struct sweep {
	struct dd_survey survey;
	u64 pages;
	unsigned long rested_at;
};

static bool is_large(struct dd_meta *meta)
{
	return atomic64_read(&meta->groups.tree_used) >= LARGE_MAP_PAGES;
}

static bool may_have_empty_pages(struct dd_meta *meta)
{
	return dd_is_writable(meta->base) && !dd_map_is_swept(meta, false);
}

bool dd_sweep_is_due(struct dd_upkeep *upkeep)
{
	return !upkeep->has_swept && (is_large(upkeep->meta) || may_have_empty_pages(upkeep->meta));
}

static int keep(struct dd_survey *survey, struct dd_page *page)
{
	return 0;
}

static int until_half_full(struct dd_survey *survey, u64 reached)
{
	const struct dd_cache *cache = &survey->upkeep->meta->cache;

	return atomic_long_read(&cache->trunk_pages) < READ_ONCE(cache->limit) / 2 ? 0 : -ENOBUFS;
}

static int load_trunk(struct dd_upkeep *upkeep)
{
	struct dd_survey survey = {
		.upkeep = upkeep, .end = upkeep->base->geo.logical_blocks, .floor = 1,
		.gentle = true, .visit = keep, .pause = until_half_full,
	};

	return is_large(upkeep->meta) && dd_survey(&survey) == -EINTR ? -EINTR : 0;
}

static int note_if_empty(struct dd_survey *survey, struct dd_page *page)
{
	container_of(survey, struct sweep, survey)->pages++;
	dd_map_note_if_empty(survey->upkeep->meta, page);
	return 0;
}

static void set_unswept(struct dd_map *map, u64 first, u64 end)
{
	spin_lock(&map->lock);
	map->unswept = first;
	map->unswept_end = end;
	spin_unlock(&map->lock);
}

static int rest(struct dd_survey *survey, u64 reached)
{
	struct sweep *sweep = container_of(survey, struct sweep, survey);
	struct dd_meta *meta = survey->upkeep->meta;

	/* It counts as swept only once what it has found is freed. */
	if (reached < survey->end && !survey->incomplete)
		set_unswept(&meta->map, reached, survey->end);
	dd_commit_throttle(meta);
	if (sweep->pages > EAGER_PAGES && jiffies - sweep->rested_at >= HZ / 20) {
		schedule_timeout_interruptible(min(jiffies - sweep->rested_at, 1UL * HZ));
		sweep->rested_at = jiffies;
	}
	return dd_is_writable(meta->base) ? 0 : -EINTR;
}

/* An incomplete sweep is made again at the next start. */
static int seek_empty_pages(struct dd_upkeep *upkeep)
{
	struct dd_meta *meta = upkeep->meta;
	struct sweep sweep = {
		.survey = {
			.upkeep = upkeep, .first = meta->map.unswept, .end = meta->map.unswept_end,
			.gentle = true, .visit = note_if_empty, .pause = rest,
		},
		.rested_at = jiffies,
	};
	const int err = dd_survey(&sweep.survey);

	if (err)
		return err;
	dd_chores_wait(meta, DD_CHORE_PRUNE);
	if (!sweep.survey.incomplete)
		set_unswept(&meta->map, 0, 0);
	return 0;
}

void dd_sweep(struct dd_upkeep *upkeep)
{
	if (!dd_sweep_is_due(upkeep) || load_trunk(upkeep))
		return;
	if (may_have_empty_pages(upkeep->meta))
		upkeep->has_swept = !seek_empty_pages(upkeep);
	else
		upkeep->has_swept = dd_is_writable(upkeep->base);
}
