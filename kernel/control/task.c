// SPDX-License-Identifier: GPL-2.0-or-later
#include "base/hash.h"
#include "control/task.h"
#include "io/proof.h"
#include "io/write.h"
#include "lookup/changes.h"
#include "lookup/packs.h"
#include "lookup/range.h"
#include "lookup/sample.h"
#include "meta/cache.h"
#include "meta/damage.h"
#include "meta/fingerprint.h"
#include "meta/group.h"
#include "meta/map.h"
#include "meta/schedule.h"
#include "request/draft.h"
#include "request/lock.h"
#include "request/request.h"

struct task_input {
	dd_physical_t twin;	/* the first block to share */
	char *letters;		/* and the outcome for each */
	bool whole;		/* all or none */
	dd_logical_t from;	/* the first block to clone */
	dd_physical_t goal;	/* where to move to, or 0 */
	const struct dd_buffer *content;	/* that replaces the twin */
	void *context;
};

struct task {
	struct dd_request req;
	const struct task_input *input;
	struct completion done;
	blk_status_t status;
};

static struct task *task_of(struct dd_request *req)
{
	return container_of(req, struct task, req);
}

/* Reads the blocks whose fate is this. */
static int read_blocks(struct dd_request *req, enum dd_fate fate)
{
	struct dd_draft *draft;

	dd_for_each_draft(draft, req)
		draft->buffer.wanted = draft->fate == fate;
	return dd_buffers_read(req->io->lookup, &req->buffers, dd_piece_blocks(req));
}

static char link_block(struct dd_io *io, struct dd_cursor *cursor, struct dd_draft *draft, int *err)
{
	int result;

	if (!dd_entry_refers(draft->old) || draft->protect)
		return 'u';
	if (dd_entry_names(draft->old, draft->candidate))
		return 'k';
	if (dd_is_in_tail(io->meta, draft->candidate))
		return 'd';
	if (dd_damage_of(&io->meta->damage, dd_home_of(dd_draft_old(draft))) ||
	    dd_damage_of(&io->meta->damage, dd_home_of(draft->candidate)))
		return 'd';
	draft->by_hint = true;
	draft->unproven = true;
	result = dd_draft_link(io, cursor, draft);
	if (result == -EBUSY)
		return 'b';
	*err = min(result, 0);
	return 'd';
}

/* A foreign block has just been found equal, so it need not be read again for its fingerprint. */
static void pass_on_fingerprint(struct dd_io *io, struct dd_cursor *cursor,
				const struct dd_draft *draft)
{
	bool trusted;
	u64 fingerprint;

	if (!dd_block_is_foreign(io->meta, cursor, dd_draft_target(draft)))
		return;
	fingerprint = dd_fingerprint_read(io->meta, cursor, dd_draft_old(draft), &trusted);
	if (fingerprint && trusted)
		dd_fingerprint_renew(io->meta, cursor, dd_draft_target(draft), fingerprint);
}

static bool is_all_shared(struct dd_request *req)
{
	const char *letter = task_of(req)->input->letters;
	struct dd_draft *draft;

	dd_for_each_draft(draft, req)
		if (*letter++ != 'k' && draft->fate != DD_FATE_LINKED)
			return false;
	return true;
}

static int choose_shares(struct dd_request *req, struct dd_cursor *cursor)
{
	struct task *task = task_of(req);
	struct dd_draft *draft;
	unsigned int i = 0;
	bool gives_up;
	int err = 0;

	dd_for_each_draft(draft, req) {
		draft->buffer.source = dd_draft_old(draft);
		draft->candidate = dd_physical_add(task->input->twin, i);
		task->input->letters[i++] = link_block(req->io, cursor, draft, &err);
		if (err)
			return err;
	}
	err = read_blocks(req, DD_FATE_LINKED) ?: dd_drafts_prove(req, cursor);
	gives_up = task->input->whole && !is_all_shared(req);

	i = 0;
	dd_for_each_draft(draft, req) {
		if (draft->fate == DD_FATE_LINKED && !err && gives_up) {
			task->input->letters[i] = 'e';
			err = dd_draft_unreference(req->io, cursor, draft);
			dd_draft_keep(draft);
		} else if (draft->fate == DD_FATE_LINKED && !err && dd_block_is_zeros(draft->buffer.data)) {
			/* Only an adoption leaves those, and they must not count as duplicates. */
			task->input->letters[i] = 's';
			err = dd_draft_unreference(req->io, cursor, draft);
			draft->fate = DD_FATE_ZERO;
			draft->new = DD_HOLE_ENTRY;
		} else if (draft->fate == DD_FATE_LINKED && !err) {
			task->input->letters[i] = 's';
			pass_on_fingerprint(req->io, cursor, draft);
		} else if (!err) {
			dd_draft_keep(draft);
		}
		i++;
	}
	return err;
}

int dd_task_fetch(struct dd_request *req, struct dd_cursor *cursor)
{
	int err = read_blocks(req, DD_FATE_OPEN);
	struct dd_draft *draft;

	dd_for_each_draft(draft, req)
		if (!err && draft->fate == DD_FATE_OPEN)
			err = dd_buffer_hash(req->io->base, &draft->buffer) ?:
			      dd_fingerprint_check(req->io->meta, cursor, &draft->buffer);
	return err;
}

static int take_old_data(struct dd_request *req, struct dd_cursor *cursor, bool only_protected)
{
	struct dd_draft *draft;

	dd_for_each_draft(draft, req) {
		draft->buffer.source = dd_draft_old(draft);
		if (!dd_entry_refers(draft->old) || (only_protected && !draft->protect))
			dd_draft_keep(draft);
	}
	return dd_task_fetch(req, cursor);
}

static int choose_moves(struct dd_request *req, struct dd_cursor *cursor)
{
	return take_old_data(req, cursor, false);
}

/* In place, the same bytes come back without an index entry and with a private fingerprint. */
static int choose_rewrites(struct dd_request *req, struct dd_cursor *cursor)
{
	return take_old_data(req, cursor, true);
}

/* The lock covers the source too, so it needs no comparing. What takes no link stays open. */
static int clone_block(struct dd_io *io, struct dd_cursor *cursor, struct dd_draft *draft,
		       const struct dd_span *source, dd_entry_t entry)
{
	int result = 0;

	if (!dd_entry_refers(entry)) {
		draft->fate = DD_FATE_ZERO;
		draft->new = entry;
		return 0;
	}
	draft->buffer.source = dd_entry_block(entry);
	if (dd_entry_same(entry, draft->old)) {
		dd_draft_keep(draft);
	} else if (!draft->protect && !source->protect && source->tag == draft->buffer.tag) {
		draft->candidate = draft->buffer.source;
		draft->by_hint = true;
		result = dd_draft_link(io, cursor, draft);
	}
	return result == -EBUSY ? 0 : min(result, 0);
}

static int choose_clones(struct dd_request *req, struct dd_cursor *cursor)
{
	dd_logical_t from = task_of(req)->input->from;
	struct dd_page *leaf = dd_map_find(req->io->meta, from);
	struct dd_span source = dd_span_at(req->io->lookup, from);
	struct dd_draft *draft;
	int err = 0;

	if (IS_ERR(leaf))
		return PTR_ERR(leaf);
	dd_for_each_draft(draft, req) {
		if (from.n == source.end)
			source = dd_span_at(req->io->lookup, from);
		err = err ?: clone_block(req->io, cursor, draft, &source, dd_map_entry(leaf, from));
		from.n++;
	}
	dd_page_put(req->io->meta, leaf);
	return err ?: dd_task_fetch(req, cursor);
}

static int choose_replacement(struct dd_request *req, struct dd_cursor *cursor)
{
	struct dd_draft *draft = list_first_entry(&req->buffers, struct dd_draft, buffer.node);
	const struct task_input *input = task_of(req)->input;

	*input->letters = dd_entry_names(draft->old, input->twin);
	if (!*input->letters)
		dd_draft_keep(draft);
	memcpy(draft->buffer.data, input->content->data, DD_BLOCK_SIZE);
	return dd_buffer_hash(req->io->base, &draft->buffer);
}

static void tally(struct dd_request *req, enum dd_fate fate, enum dd_counter counter)
{
	struct dd_draft *draft;

	dd_for_each_draft(draft, req)
		dd_count(req->io->base, counter, draft->fate == fate);
}

static void shared(struct dd_request *req)
{
	struct dd_cursor cursor = {};
	struct dd_draft *draft;
	bool trusted;

	/* The sample may name the copy that is about to be freed. */
	dd_for_each_draft(draft, req)
		if (draft->fate == DD_FATE_LINKED && dd_entry_is(draft->new, DD_MAPPED))
			dd_sample_replace(req->io->lookup, dd_draft_target(draft), 0,
					  dd_fingerprint_read(req->io->meta, &cursor,
							      dd_draft_target(draft), &trusted));
	dd_cursor_release(req->io->meta, &cursor);
	tally(req, DD_FATE_LINKED, DD_STAT_BLOCKS_SHARED);
}

static void moved(struct dd_request *req)
{
	tally(req, DD_FATE_NEW, DD_STAT_BLOCKS_MOVED);
	dd_changes_note(req->io->lookup, dd_piece_first(req), dd_piece_blocks(req));
}

static void cloned(struct dd_request *req)
{
	tally(req, DD_FATE_LINKED, DD_STAT_BLOCKS_CLONED);
	dd_changes_note(req->io->lookup, dd_piece_first(req), dd_piece_blocks(req));
}

void dd_task_ended(struct dd_request *req, blk_status_t status)
{
	task_of(req)->status = status;
	complete(&task_of(req)->done);
}

void dd_task_lacked_space(struct dd_request *req)
{
	dd_task_ended(req, BLK_STS_NOSPC);
}

#define ENDINGS dd_task_ended, dd_task_lacked_space

static const struct dd_write_ops share_ops = { choose_shares, shared, ENDINGS };
static const struct dd_write_ops move_ops = { choose_moves, moved, ENDINGS, true };
static const struct dd_write_ops unshare_ops = { choose_rewrites, moved, ENDINGS };
static const struct dd_write_ops replace_ops = { choose_replacement, moved, ENDINGS };
static const struct dd_write_ops clone_ops = { choose_clones, cloned, ENDINGS };

static int attempt(struct task *task)
{
	struct dd_request *req = &task->req;

	req->goal = task->input->goal;
	init_completion(&task->done);
	dd_lock_prepare(&req->lock, dd_piece_first(req), dd_piece_blocks(req), true);
	if (req->ops == &clone_ops)
		dd_lock_include(&req->lock, task->input->from, dd_piece_blocks(req));
	dd_lock_wait(&req->io->locks, &req->lock);
	dd_write_piece(req);
	wait_for_completion_io(&task->done);
	dd_lock_release(&req->io->locks, &req->lock);
	return blk_status_to_errno(task->status);
}

static int run(struct dd_control *control, const struct dd_write_ops *ops, dd_logical_t first,
	       unsigned int count, const struct task_input *input)
{
	struct task *task = memset(mempool_alloc(&control->tasks, GFP_NOIO), 0, sizeof(*task));
	int err;

	task->req.io = control->io;
	task->req.ops = ops;
	task->req.sector = first.n * DD_BLOCK_SECTORS;
	task->req.sectors = count * DD_BLOCK_SECTORS;
	task->req.ticket.background = true;
	task->input = input;

	dd_commit_give_way(control->meta);
	err = attempt(task);
	if (err == -ENOSPC) {
		dd_chores_wait_or_stall(control->meta, DD_CHORES_RECLAIM);
		err = attempt(task);
	}
	mempool_free(task, &control->tasks);
	return err;
}

int dd_tasks_init(struct dd_control *control)
{
	return mempool_init_kmalloc_pool(&control->tasks, 1, sizeof(struct task));
}

int dd_task_run(struct dd_control *control, const struct dd_write_ops *ops, dd_logical_t first,
		unsigned int count, void *context)
{
	return run(control, ops, first, count, &(struct task_input){ .context = context });
}

void *dd_task_context(struct dd_request *req)
{
	return task_of(req)->input->context;
}

int dd_task_share(struct dd_control *control, const struct dd_share_run *step, bool whole,
		  char *letters)
{
	const struct task_input input = { dd_physical(step->physical), letters, whole };

	return run(control, &share_ops, dd_logical(step->logical), step->count, &input);
}

int dd_task_move(struct dd_control *control, dd_logical_t first, unsigned int count,
		 dd_physical_t goal)
{
	return run(control, &move_ops, first, count, &(struct task_input){ .goal = goal });
}

int dd_task_unshare(struct dd_control *control, dd_logical_t first, unsigned int count)
{
	return run(control, &unshare_ops, first, count, &(struct task_input){});
}

int dd_task_replace(struct dd_control *control, dd_logical_t logical, dd_physical_t old,
		    const struct dd_buffer *content)
{
	char replaced = false;

	return run(control, &replace_ops, logical, 1,
		   &(struct task_input){ old, &replaced, .content = content }) ?: replaced ? 0 : -ESTALE;
}

int dd_task_clone(struct dd_control *control, dd_logical_t from, dd_logical_t to, unsigned int count)
{
	if (WARN_ON_ONCE(max(dd_map_slot(from.n, 0), dd_map_slot(to.n, 0)) + count > DD_MAP_SLOTS))
		return -EINVAL;
	return run(control, &clone_ops, to, count, &(struct task_input){ .from = from });
}
