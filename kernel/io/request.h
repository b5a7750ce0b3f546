/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * A bio on its way through the target. It is served in pieces, each under one range lock: a read
 * or a write is one piece, and a discard is one for each partial block and each leaf.
 */
#ifndef DD_REQUEST_H
#define DD_REQUEST_H

#include <dm-dedup/policy.h>

#include "base/buffer.h"
#include "base/device.h"
#include "io/lock.h"
#include "io/pump.h"
#include "lookup/stream.h"
#include "meta/cache.h"
#include "meta/group.h"

struct dd_request;

/* How far a write has been planned. One that could not wait goes on from there. */
enum dd_stage {
	DD_STAGE_BEGUN,
	DD_STAGE_HASHED,
	DD_STAGE_LOOKED_UP,
	DD_STAGE_SELECTED,
	DD_STAGE_SHARED,
};

/* How one kind of write differs from the others. */
struct dd_write_ops {
	/* Gets each block's data, and may settle its fate. What it leaves open goes to new space. */
	int (*choose)(struct dd_request *req, struct dd_cursor *cursor);
	/* The entries are published, and the blocks still there. */
	void (*published)(struct dd_request *req);
	/* One of these ends the piece, which then holds only its range lock. */
	void (*ended)(struct dd_request *req, blk_status_t status);
	void (*lacked_space)(struct dd_request *req);
};

struct dd_request {
	struct dd_volume *vol;
	struct bio *bio;		/* NULL for a task */
	struct dd_lock lock;		/* its work runs every step of the request */
	struct list_head node;		/* while it waits for a commit or for space */
	struct dd_pump *pump;		/* that counts it, if it is a short write */
	struct llist_node in_pump;
	sector_t arrived_at;		/* the bio as it came, for the tracepoints */
	unsigned int arrived_sectors;
	sector_t sector;		/* the piece */
	unsigned int sectors;
	bool direct;			/* a flush that went below without a commit */
	bool durable;			/* completes only through a commit */

	bool reclaimed;			/* it lacked space, and all that could be freed has been */
	bool has_deadline;
	unsigned long deadline;

	/* A piece that is being written, or read into the read cache. */
	struct list_head blocks;
	struct dd_batch batch;

	const struct dd_write_ops *ops;
	struct dd_page *leaves[2];
	unsigned int cohort;
	unsigned int stream;
	enum dd_stage stage;
	struct dd_sighting sighting;
	bool follows;			/* it never sleeps for a claim, but follows it */
	struct dd_follower follower;

	bool small;			/* the read cache may serve it */
	bool random;			/* and may keep what it reads */
	sector_t below;			/* where it then reads */
};

/* What discards have done since they last gave way. */
struct dd_trim {
	atomic_t cost;
	atomic64_t nanoseconds;
	u64 requests;		/* reads and writes until then */
	spinlock_t lock;	/* guards the list */
	struct list_head resting;
	struct delayed_work rest;
};

static inline struct dd_request *dd_request_of(struct work_struct *work)
{
	return container_of(work, struct dd_request, lock.work);
}

static inline u64 dd_piece_first(const struct dd_request *req)
{
	return req->sector / DD_BLOCK_SECTORS;
}

static inline u64 dd_piece_end(const struct dd_request *req)
{
	return (req->sector + req->sectors + DD_BLOCK_SECTORS - 1) / DD_BLOCK_SECTORS;
}

/* request.c */
int dd_request_map(struct dd_volume *vol, struct bio *bio);
int dd_request_end_io(struct dd_volume *vol, struct bio *bio, blk_status_t status);
void dd_request_set_piece(struct dd_request *req, sector_t sector, unsigned int sectors);
/* Runs the next step on an enum dd_queue. Safe in interrupt context. */
void dd_request_continue(struct dd_request *req, unsigned int queue, work_func_t step);
/* Runs the current piece of a write or a discard, from the start. */
void dd_request_queue(struct dd_request *req);
/* Ends a write or a discard, through a commit if it succeeded and must be durable. */
void dd_request_finish(struct dd_request *req, blk_status_t status);
void dd_request_end(struct dd_request *req, blk_status_t status);
/* Unlocks the piece, and goes on to the next or finishes. */
void dd_piece_done(struct dd_request *req, blk_status_t status);

/* read.c. Never waits. */
int dd_read_map(struct dd_request *req);

/* flush.c. Neither waits. The second is for a direct flush, and returns what end_io() does. */
int dd_flush_map(struct dd_request *req);
int dd_flush_end_io(struct dd_request *req, blk_status_t status);

/* write.c. The piece is locked. */
void dd_write_piece(struct dd_request *req);
/* The same for a short write, without waiting. Returns false if it cannot even start so. */
bool dd_write_at_once(struct dd_request *req);
/* Releases a block's claim, if it has one, and queues those who followed it. */
void dd_block_unclaim(struct dd_volume *vol, struct dd_block *block);
/* Settles the open blocks that can be overwritten. */
int dd_choose_in_place(struct dd_request *req, struct dd_cursor *cursor);

/* intake.c. The writes that come as bios; one without data writes zeros. */
extern const struct dd_write_ops dd_bio_ops;

/*
 * dedupe.c. Settles the duplicates, among the open blocks, that the policy wants shared. A write
 * that follows claims gets -EINPROGRESS, with the key in its follower, if it must follow one.
 */
int dd_deduplicate(struct dd_request *req, struct dd_cursor *cursor);

/* hash.c */
int dd_block_hash(struct dd_volume *vol, struct dd_block *block);
/* Hashes all, about @count, or only the protected ones; never those that are zeros or kept. */
int dd_blocks_hash(struct dd_volume *vol, struct list_head *blocks, unsigned int count, bool all);

/* proof.c */
/* What to store for the block, or 0; and whether a hashed block fits what is stored. */
u64 dd_block_fingerprint(const struct dd_block *block);
bool dd_block_matches(const struct dd_block *block, u64 stored);
/*
 * For a block that was read from @source, under a range lock that keeps writers off that. Gives -EIO
 * if it is known or found to differ, since such content must not get a new fingerprint.
 */
int dd_block_check(struct dd_volume *vol, struct dd_cursor *cursor, struct dd_block *block,
		   u64 source);
void dd_block_keep(struct dd_block *block);
/* Links the block to its candidate. Returns what dd_ref_link() does. */
int dd_block_link(struct dd_volume *vol, struct dd_cursor *cursor, struct dd_block *block);
/* Gives back the reference that a block holds, if any. */
int dd_block_unreference(struct dd_volume *vol, struct dd_cursor *cursor, struct dd_block *block);
/* Compares the unproven blocks with their targets, and opens again those that differ. */
int dd_blocks_prove(struct dd_request *req, struct dd_cursor *cursor);

/* discard.c */
void dd_trim_init(struct dd_trim *trim);
/* Between pieces. If it returns true, the request is queued again once others have had a turn. */
bool dd_discard_rests(struct dd_request *req);
/* Moves to the next piece that may hold data. Returns 1, or 0 at the end, or an error. */
int dd_discard_advance(struct dd_request *req);
void dd_discard_piece(struct dd_request *req);

#endif
