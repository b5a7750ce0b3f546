/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * A bio on its way through the target. It is served in pieces, each under one range lock: a read
 * or a write is one piece, and a discard is one for each partial block and each leaf. Writes that
 * have been merged are served by the request of the first.
 */
#ifndef DD_REQUEST_H
#define DD_REQUEST_H

#include <dm-dedup/policy.h>

#include "lookup/stream.h"
#include "meta/group.h"
#include "meta/schedule.h"
#include "request/draft.h"
#include "request/state.h"

struct dd_request;

/* How far a write has been planned. One that could not wait goes on from there. */
enum dd_stage {
	DD_STAGE_BEGUN,
	DD_STAGE_HASHED,
	DD_STAGE_IN_TURN,
	DD_STAGE_LOOKED_UP,
	DD_STAGE_SELECTED,
	DD_STAGE_SHARED,
};

/* Which of a read's plain blocks are compared with their fingerprints once it has ended. */
enum dd_check {
	DD_CHECK_NONE,
	DD_CHECK_EXPECTED,	/* those whose fingerprints the request has brought along */
	DD_CHECK_AT_HAND,	/* whole ones, if that takes no other read */
	DD_CHECK_WHOLE,
	DD_CHECK_ALL,
};

/* How one kind of write differs from the others. */
struct dd_write_ops {
	/* Gets each draft's data, and may settle its fate. */
	int (*take_data)(struct dd_request *req, struct dd_cursor *cursor);
	/* The entries are published, and the drafts still there. */
	void (*published)(struct dd_request *req);
	/* One of these ends the piece, which then holds only its range lock. */
	void (*ended)(struct dd_request *req, blk_status_t status);
	void (*lacked_space)(struct dd_request *req);
	bool relocates;		/* nothing is overwritten in place, and the request has a goal */
};

struct dd_request {
	struct dd_io *io;
	struct bio *bio;		/* NULL for a task */
	struct dd_lock lock;		/* its work runs every step of the request */
	work_func_t run_piece;		/* starts a piece of a write or a discard, on this queue */
	enum dd_queue piece_queue;
	struct list_head node;		/* while it waits for space or the gate, or rests */
	struct dd_commit_waiter waiter;
	struct dd_ticket ticket;
	struct dd_request *merged;	/* the next write that this one serves */
	sector_t end;			/* of the last of those */
	struct dd_pump *pump;		/* that counts it, if it is a short write */
	struct llist_node in_pump;
	sector_t arrived_at;		/* the bio as it came, for the tracepoints */
	unsigned int arrived_sectors;
	sector_t sector;		/* the piece */
	unsigned int sectors;
	u8 check;			/* an enum dd_check */
	bool within_gate;
	bool direct;			/* a flush that went below without a commit */
	bool durable;			/* completes only through a commit */
	bool forced;			/* unless its own write, with FUA, is enough */

	bool reclaimed;			/* it lacked space, and all that could be freed has been */
	bool has_deadline;
	unsigned long deadline;

	/* The drafts of a piece that is being written, or the copies for the read cache. */
	struct list_head buffers;
	struct dd_batch batch;
	struct dd_single_bio single;
	struct list_head copies;	/* of what a short write is being compared with */
	unsigned int copy_count;
	bool needs_reading;
	bool has_read;

	const struct dd_write_ops *ops;
	dd_physical_t goal;		/* where its next new block must lie, or 0 */
	struct dd_page *leaves[2];
	atomic_t *cohort;
	unsigned int stream;
	bool barred;			/* from the index, as that stream was */
	enum dd_stage stage;
	struct dd_sighting sighting;
	bool may_have_hints;
	unsigned int fates[DD_FATE_NEW + 1];	/* how many drafts have each, once it is placed */
	unsigned int redirected;
	bool has_durable_entries;	/* those that it found */
	bool may_gather;
	unsigned int gathered;		/* blocks that go to new space only to keep it in one piece */
	bool changes_map;
	bool recorded;			/* its fingerprints, before its data was stored */
	struct dd_party party;
	struct dd_claims *followed;	/* the table of the claim that it has to follow */
	struct dd_claim turn;
	bool passed_turn;

	bool small;			/* the read cache may serve it */
	bool random;			/* and may keep what it reads */
	sector_t below;			/* where it then reads */
	struct bvec_iter to_check;
	u64 expected[DD_SHORT_BLOCKS];
};

static inline struct dd_request *dd_request_of(struct work_struct *work)
{
	return container_of(work, struct dd_request, lock.work);
}

static inline dd_logical_t dd_piece_first(const struct dd_request *req)
{
	return dd_logical(req->sector / DD_BLOCK_SECTORS);
}

static inline unsigned int dd_piece_blocks(const struct dd_request *req)
{
	return DIV_ROUND_UP(req->sector % DD_BLOCK_SECTORS + req->sectors, DD_BLOCK_SECTORS);
}

/* How many of the piece's blocks there are from this one on. */
static inline unsigned int dd_piece_rest(const struct dd_request *req, dd_logical_t logical)
{
	return dd_piece_first(req).n + dd_piece_blocks(req) - logical.n;
}

static inline struct dd_page **dd_leaf_of(struct dd_request *req, const struct dd_draft *draft)
{
	return &req->leaves[dd_map_index(draft->logical.n, 0) -
			    dd_map_index(dd_piece_first(req).n, 0)];
}

/* Whether the draft's fingerprint is kept up whatever the allowance for that. */
static inline bool dd_is_cheap(const struct dd_request *req, const struct dd_draft *draft)
{
	return draft->fate == DD_FATE_NEW || draft->protect || req->sectors >= DD_LONG_SECTORS;
}

static inline bool dd_is_short(const struct dd_request *req)
{
	return req->sectors <= DD_SHORT_BLOCKS * DD_BLOCK_SECTORS;
}

/* Says what the next step is, and where it runs once the request is woken. */
static inline void dd_request_aim(struct dd_request *req, enum dd_queue queue, work_func_t step)
{
	req->lock.queue = req->io->base->queues[queue];
	INIT_WORK(&req->lock.work, step);
}

static inline void dd_request_wake(struct dd_request *req)
{
	queue_work(req->lock.queue, &req->lock.work);
}

static inline void dd_wake_parties(struct hlist_head *parties)
{
	struct hlist_node *next;
	struct dd_request *req;

	hlist_for_each_entry_safe(req, next, parties, party.following)
		dd_request_wake(req);
}

void dd_request_set_piece(struct dd_request *req, sector_t sector, unsigned int sectors);
/* Aims and wakes. Safe in interrupt context. */
void dd_request_continue(struct dd_request *req, enum dd_queue queue, work_func_t step);
/* Runs the current piece of a write or a discard, from the start. */
void dd_request_queue(struct dd_request *req);
/* Unlocks the piece, and goes on to the next or finishes. */
void dd_piece_done(struct dd_request *req, blk_status_t status);
/* Ends a write or a discard, through a commit if it succeeded and must be durable. */
void dd_request_finish(struct dd_request *req, blk_status_t status);
/* The next commit, which expects the request, ends it. */
void dd_request_join_commit(struct dd_request *req);
/* With all that has been merged into it. */
void dd_request_end(struct dd_request *req, blk_status_t status);

#endif
