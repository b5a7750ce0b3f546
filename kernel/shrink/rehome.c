// SPDX-License-Identifier: GPL-2.0-or-later
#include "base/device.h"
#include "base/mode.h"
#include "meta/alloc.h"
#include "meta/commit.h"
#include "meta/map.h"
#include "meta/pageout.h"
#include "meta/schedule.h"
#include "meta/space.h"
#include "shrink/rehome.h"

/* Of one message. Looking at a parent costs 1, and so does moving a page. */
#define REHOME_BUDGET 256

struct rehoming {
	struct dd_meta *meta;
	struct dd_cursor cursor;
	struct dd_page *parent;
	int budget;
	unsigned int count;
	struct dd_page *pages[DD_FETCH_PAGES];
	u64 blocks[DD_FETCH_PAGES];	/* the new ones, and from step 3 on the old */
	struct dd_fetch fetch;
};

static bool is_child_in_tail(struct rehoming *job, unsigned int slot)
{
	return dd_is_in_tail(job->meta, dd_physical(dd_map_child_block(job->parent, slot)));
}

/* Holds the next children that are to move, from *@slot on. */
static int hold_children(struct rehoming *job, unsigned int *slot)
{
	const unsigned int most = dd_fetch_limit(job->meta);
	unsigned int end, wanted = 0;
	int err = 0;

	for (end = *slot; end < DD_MAP_SLOTS && wanted < most; end++) {
		if (is_child_in_tail(job, end)) {
			dd_map_fetch_child(job->meta, &job->fetch, job->parent, end);
			wanted++;
		}
	}
	dd_fetch_run(job->meta, &job->fetch);
	for (; !err && *slot < end && job->count < most; ++*slot) {
		struct dd_page *page = is_child_in_tail(job, *slot) ?
				       dd_map_child(job->meta, job->parent, *slot) : NULL;

		if (IS_ERR_OR_NULL(page)) {
			err = PTR_ERR_OR_ZERO(page);
			continue;
		}
		job->pages[job->count++] = page;
		/* A copy would make its lost entries final. */
		if (data_race(page->map.unsound))
			err = -EIO;
	}
	dd_fetch_end(job->meta, &job->fetch);
	return err;
}

static int free_blocks(struct rehoming *job, unsigned int count)
{
	while (count-- && dd_is_writable(job->meta->base)) {
		const int err = dd_ref_free_page(job->meta, &job->cursor, job->blocks[count]);

		if (err && err != -EBUSY)
			dd_stop_writing(job->meta->base, "a reference count cannot be read");
	}
	return dd_is_writable(job->meta->base) ? 0 : -EIO;
}

/* A thin device that lacks the room says so now, and not when all commits would have to wait for it. */
static int provision_new_blocks(struct rehoming *job)
{
	struct dd_base *base = job->meta->base;
	struct dd_batch batch;
	unsigned int i;

	dd_batch_init(&batch, base, base->metadata, REQ_OP_WRITE | REQ_META | REQ_BACKGROUND);
	for (i = 0; i < job->count; i++)
		dd_batch_add(&batch, job->blocks[i], page_address(ZERO_PAGE(0)), job->count - i);
	if (!dd_batch_wait(&batch))
		return 0;
	if (batch.status != BLK_STS_NOSPC)
		dd_stop_writing(base, "a metadata write to %pg failed", base->metadata);
	return free_blocks(job, job->count) ?: -ENOSPC;
}

static int take_new_blocks(struct rehoming *job)
{
	unsigned int i;

	for (i = 0; i < job->count; i++) {
		const int err = dd_group_open(job->meta, &job->cursor, job->pages[i]->block / DD_GROUP_BLOCKS) ?:
				dd_alloc_tree_page(job->meta, &job->cursor, &job->blocks[i]);

		if (err)
			return free_blocks(job, i) ?: err;
	}
	return 0;
}

static void copy_children(struct rehoming *job)
{
	unsigned int i;

	for (i = 0; i < job->count; i++)
		dd_map_copy(job->pages[i], job->meta->commit.snapshots[i]);
}

/* Steps 1 and 2. What a leaf names must be durable before it is, and an upper page must lack no child that is. */
static int write_children(struct rehoming *job)
{
	const bool are_leaves = job->parent->id.level == 1;
	struct dd_meta *meta = job->meta;
	unsigned int i;
	int err;

	if (are_leaves)
		copy_children(job);
	err = dd_commit_prerequisites(meta);
	if (err)
		return err;
	if (!are_leaves)
		copy_children(job);
	for (i = 0; i < job->count; i++)
		dd_pageout_add(&meta->pageout, meta->commit.snapshots[i], job->blocks[i], job->pages[i]->id);
	return dd_pageout_sync(&meta->pageout);
}

static int switch_parent(struct rehoming *job)
{
	LIST_HEAD(changed);
	unsigned int i;

	for (i = 0; i < job->count; i++)
		job->blocks[i] = dd_map_repoint(job->pages[i], job->parent, job->blocks[i]);
	list_add(&job->parent->in_commit, &changed);
	dd_map_write_parents(job->meta, &changed);
	return dd_pageout_sync(&job->meta->pageout);
}

static int empty_old_leaves(struct rehoming *job)
{
	struct dd_pageout *pageout = &job->meta->pageout;
	unsigned int i;

	for (i = 0; job->parent->id.level == 1 && i < job->count; i++)
		dd_pageout_add(pageout, memset(dd_pageout_buffer(pageout), 0, DD_BLOCK_SIZE), job->blocks[i],
			       job->pages[i]->id);
	return dd_pageout_sync(pageout);
}

static int move_children(struct rehoming *job)
{
	struct dd_meta *meta = job->meta;
	atomic_t *cohort = dd_cohort_enter(meta);
	int err = take_new_blocks(job) ?: provision_new_blocks(job);

	if (!err) {
		dd_commit_lock(meta);
		err = dd_is_writable(meta->base) ? write_children(job) : -EIO;
		err = err ?: switch_parent(job) ?: empty_old_leaves(job);
		dd_commit_unlock(meta);
		err = err ?: free_blocks(job, job->count);
	}
	dd_cursor_release(meta, &job->cursor);
	dd_cohort_leave(cohort);
	dd_space_freed(meta);
	return err;
}

static int rehome_children(struct rehoming *job)
{
	unsigned int slot = 0;
	int err = 0;

	job->budget--;
	while (!err && slot < DD_MAP_SLOTS) {
		err = dd_commit_throttle_or_stall(job->meta) ?: hold_children(job, &slot);
		if (!err && job->count) {
			dd_commit_let_pass(job->meta);
			err = move_children(job);
		}
		job->budget -= job->count;
		while (job->count)
			dd_page_put(job->meta, job->pages[--job->count]);
		cond_resched();
	}
	return err;
}

/* Sees to each upper page that begins at this block, and moves on to where the next one may. */
static int rehome_at(struct rehoming *job, dd_logical_t *logical)
{
	unsigned int level, lowest = DD_MAP_ROOT_LEVEL;
	int err = 0;

	for (level = DD_MAP_ROOT_LEVEL; !err && level && lowest <= level + 1; level--) {
		job->parent = dd_map_lowest(job->meta, *logical, level);
		if (IS_ERR(job->parent))
			return PTR_ERR(job->parent);
		lowest = job->parent->id.level;
		if (lowest == level && dd_map_start(job->parent->id).n == logical->n)
			err = rehome_children(job);
		dd_page_put(job->meta, job->parent);
	}
	logical->n = round_up(logical->n + 1, 1ULL << (DD_MAP_SHIFT * max(lowest, 2U)));
	return err;
}

int dd_answer_evacuate_map(struct dd_control *control, dd_logical_t from, struct dd_reply *reply)
{
	const u64 end = dd_has_tail(control->meta) && !dd_is_split(&control->base->geo) ?
			control->base->geo.logical_blocks : 0;
	struct rehoming *job;
	int err = 0;

	if (!dd_reply_has_room(reply, 0))
		return 1;
	job = kzalloc(sizeof(*job), GFP_NOIO);
	if (!job)
		return -ENOMEM;
	job->meta = control->meta;
	job->cursor.background = true;
	job->cursor.evacuates = true;
	for (job->budget = REHOME_BUDGET; !err && job->budget > 0 && from.n < end; cond_resched())
		err = rehome_at(job, &from);
	kfree(job);
	if (err)
		return err;
	dd_say(reply, "next %llu\n", from.n < end ? from.n : 0);
	return 1;
}
