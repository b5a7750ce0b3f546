// SPDX-License-Identifier: GPL-2.0-or-later
#include "volume.h"

struct task {
	struct dd_request req;
	struct completion done;
	blk_status_t status;
	u64 from;		/* the first physical block to share, or logical one to clone */
	char *letters;
};

static struct task *task_of(struct dd_request *req)
{
	return container_of(req, struct task, req);
}

/* Reads the blocks whose fate is this. */
static int read_blocks(struct dd_request *req, enum dd_fate fate)
{
	struct dd_block *block;
	struct dd_batch batch;

	dd_batch_init(&batch, req->vol, req->vol->data, REQ_OP_READ);
	list_for_each_entry(block, &req->blocks, node)
		if (block->fate == fate)
			dd_batch_add(&batch, block->source, block->data,
				     dd_piece_end(req) - block->logical);
	return dd_batch_wait(&batch);
}

static char link_block(struct dd_volume *vol, struct dd_cursor *cursor, struct dd_block *block,
		       int *err)
{
	int result;

	if (!dd_entry_has_block(block->old) || block->protect)
		return 'u';
	if (block->old == block->candidate)
		return 'k';
	if (dd_damage_of(&vol->damage, block->old) || dd_damage_of(&vol->damage, block->candidate))
		return 'd';
	block->by_hint = true;
	block->unproven = true;
	result = dd_block_link(vol, cursor, block);
	if (result == -EBUSY)
		return 'b';
	*err = min(result, 0);
	return 'd';
}

/* A foreign block has just been found equal, so it need not be read again for its fingerprint. */
static void pass_on_fingerprint(struct dd_volume *vol, struct dd_cursor *cursor,
				const struct dd_block *block)
{
	bool trusted;
	u64 fingerprint;

	if (!dd_block_is_foreign(vol, cursor, block->target))
		return;
	fingerprint = dd_fingerprint_read(vol, cursor, block->old, &trusted);
	if (fingerprint && trusted)
		dd_fingerprint_renew(vol, cursor, block->target, fingerprint);
}

static int choose_shares(struct dd_request *req, struct dd_cursor *cursor)
{
	struct task *task = task_of(req);
	struct dd_block *block;
	unsigned int i = 0;
	int err = 0;

	list_for_each_entry(block, &req->blocks, node) {
		block->source = block->old;
		block->candidate = task->from + i;
		task->letters[i++] = link_block(req->vol, cursor, block, &err);
		if (err)
			return err;
	}
	err = read_blocks(req, DD_FATE_LINKED) ?: dd_blocks_prove(req, cursor);

	i = 0;
	list_for_each_entry(block, &req->blocks, node) {
		if (block->fate == DD_FATE_LINKED && !err) {
			task->letters[i] = 's';
			pass_on_fingerprint(req->vol, cursor, block);
		} else if (!err) {
			dd_block_keep(block);
		}
		i++;
	}
	return err;
}

/* The open blocks are to be written again. */
static int fetch_sources(struct dd_request *req, struct dd_cursor *cursor)
{
	int err = read_blocks(req, DD_FATE_OPEN);
	struct dd_block *block;

	list_for_each_entry(block, &req->blocks, node)
		if (!err && block->fate == DD_FATE_OPEN)
			err = dd_block_hash(req->vol, block) ?:
			      dd_block_check(req->vol, cursor, block, block->source);
	return err;
}

static int take_old_data(struct dd_request *req, struct dd_cursor *cursor, bool only_protected)
{
	struct dd_block *block;

	list_for_each_entry(block, &req->blocks, node) {
		block->source = block->old;
		if (!dd_entry_has_block(block->old) || (only_protected && !block->protect))
			dd_block_keep(block);
	}
	return fetch_sources(req, cursor);
}

static int choose_moves(struct dd_request *req, struct dd_cursor *cursor)
{
	return take_old_data(req, cursor, false);
}

/* In place, the same bytes come back without an index entry and with a private fingerprint. */
static int choose_rewrites(struct dd_request *req, struct dd_cursor *cursor)
{
	return take_old_data(req, cursor, true) ?: dd_choose_in_place(req, cursor);
}

/* The lock covers the source too, so it needs no comparing. What takes no link stays open. */
static int clone_block(struct dd_volume *vol, struct dd_cursor *cursor, struct dd_block *block,
		       u64 from)
{
	int result = 0;

	if (!dd_entry_has_block(block->source)) {
		block->fate = DD_FATE_ZERO;
		block->target = block->source;
	} else if (block->source == block->old) {
		dd_block_keep(block);
	} else if (!block->protect && !dd_span_at(vol, from).protect) {
		block->candidate = block->source;
		block->by_hint = true;
		result = dd_block_link(vol, cursor, block);
	}
	return result == -EBUSY ? 0 : min(result, 0);
}

static int choose_clones(struct dd_request *req, struct dd_cursor *cursor)
{
	u64 from = task_of(req)->from;
	struct dd_page *leaf = dd_map_find(req->vol, from);
	struct dd_block *block;
	int err = 0;

	if (IS_ERR(leaf))
		return PTR_ERR(leaf);
	list_for_each_entry(block, &req->blocks, node) {
		block->source = dd_map_entry(leaf, from);
		err = err ?: clone_block(req->vol, cursor, block, from++);
	}
	dd_page_put(req->vol, leaf);
	return err ?: fetch_sources(req, cursor) ?: dd_choose_in_place(req, cursor);
}

static void tally(struct dd_request *req, enum dd_fate fate, enum dd_counter counter)
{
	struct dd_block *block;

	list_for_each_entry(block, &req->blocks, node)
		dd_count(req->vol, counter, block->fate == fate);
}

static void shared(struct dd_request *req)
{
	struct dd_cursor cursor = {};
	struct dd_block *block;
	bool trusted;

	/* The sample may name the copy that is about to be freed. */
	list_for_each_entry(block, &req->blocks, node)
		if (block->fate == DD_FATE_LINKED)
			dd_sample_replace(req->vol, block->target, 0,
					  dd_fingerprint_read(req->vol, &cursor, block->target, &trusted));
	dd_cursor_release(req->vol, &cursor);
	tally(req, DD_FATE_LINKED, DD_STAT_BLOCKS_SHARED);
}

static void moved(struct dd_request *req)
{
	tally(req, DD_FATE_NEW, DD_STAT_BLOCKS_MOVED);
	dd_changes_note(req->vol, dd_piece_first(req), dd_piece_end(req));
}

static void cloned(struct dd_request *req)
{
	tally(req, DD_FATE_LINKED, DD_STAT_BLOCKS_CLONED);
	dd_changes_note(req->vol, dd_piece_first(req), dd_piece_end(req));
}

static void ended(struct dd_request *req, blk_status_t status)
{
	task_of(req)->status = status;
	complete(&task_of(req)->done);
}

static void lacked_space(struct dd_request *req)
{
	ended(req, BLK_STS_NOSPC);
}

static const struct dd_write_ops share_ops = { choose_shares, shared, ended, lacked_space };
static const struct dd_write_ops move_ops = { choose_moves, moved, ended, lacked_space };
static const struct dd_write_ops unshare_ops = { choose_rewrites, moved, ended, lacked_space };
static const struct dd_write_ops clone_ops = { choose_clones, cloned, ended, lacked_space };

static int attempt(struct task *task)
{
	struct dd_request *req = &task->req;

	init_completion(&task->done);
	dd_lock_prepare(&req->lock, dd_piece_first(req), dd_piece_end(req), true);
	if (req->ops == &clone_ops)
		dd_lock_include(&req->lock, task->from, task->from + req->sectors / DD_BLOCK_SECTORS);
	dd_lock_wait(&req->vol->locks, &req->lock);
	dd_write_piece(req);
	wait_for_completion_io(&task->done);
	dd_lock_release(&req->vol->locks, &req->lock);
	return blk_status_to_errno(task->status);
}

static int run(struct dd_volume *vol, const struct dd_write_ops *ops, const struct dd_share_run *step,
	       char *letters)
{
	struct task *task = kzalloc(sizeof(*task), GFP_NOIO);
	int err;

	if (!task)
		return -ENOMEM;
	task->req.vol = vol;
	task->req.ops = ops;
	task->req.sector = step->logical * DD_BLOCK_SECTORS;
	task->req.sectors = step->count * DD_BLOCK_SECTORS;
	task->from = step->physical;
	task->letters = letters;

	err = attempt(task);
	if (err == -ENOSPC) {
		dd_commit_wait(vol);
		err = attempt(task);
	}
	kfree(task);
	return err;
}

int dd_task_share(struct dd_volume *vol, const struct dd_share_run *step, char *letters)
{
	return run(vol, &share_ops, step, letters);
}

int dd_task_move(struct dd_volume *vol, u64 first, unsigned int count)
{
	return run(vol, &move_ops, &(struct dd_share_run){ first, 0, count }, NULL);
}

int dd_task_unshare(struct dd_volume *vol, u64 first, unsigned int count)
{
	return run(vol, &unshare_ops, &(struct dd_share_run){ first, 0, count }, NULL);
}

int dd_task_clone(struct dd_volume *vol, u64 from, u64 to, unsigned int count)
{
	if (WARN_ON_ONCE(max(dd_map_slot(from, 0), dd_map_slot(to, 0)) + count > DD_MAP_SLOTS))
		return -EINVAL;
	return run(vol, &clone_ops, &(struct dd_share_run){ to, from, count }, NULL);
}
