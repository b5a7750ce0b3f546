/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * A bio on its way through the target. It is served in pieces, each under one range lock: a read
 * or a write is one piece, and a discard is one for each partial block and each leaf.
 */
#ifndef DD_REQUEST_H
#define DD_REQUEST_H

#include "block.h"
#include "cache.h"
#include "device.h"
#include "group.h"
#include "lock.h"

struct dd_request {
	struct dd_volume *vol;
	struct bio *bio;
	struct dd_lock lock;		/* its work runs every step of the request */
	struct list_head node;		/* while it waits for a commit or for space */
	sector_t sector;		/* the piece */
	unsigned int sectors;
	bool durable;			/* completes only through a commit */

	bool reclaimed;			/* it lacked space, and all that could be freed has been */
	bool has_deadline;
	unsigned long deadline;

	/* A piece that is being written. */
	struct list_head blocks;
	struct dd_page *leaves[2];
	struct dd_batch batch;
	unsigned int epoch;
	bool hashed;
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
void dd_request_end_io(struct dd_volume *vol, struct bio *bio, blk_status_t status);
void dd_request_set_piece(struct dd_request *req, sector_t sector, unsigned int sectors);
/* Runs the current piece of a write or a discard, from the start. */
void dd_request_queue(struct dd_request *req);
/* Ends a write or a discard, through a commit if it succeeded and must be durable. */
void dd_request_finish(struct dd_request *req, blk_status_t status);
void dd_request_end(struct dd_request *req, blk_status_t status);

/* read.c. Never waits. */
int dd_read_map(struct dd_request *req);

/* write.c. The piece is locked; a request without data writes zeros. Ends in dd_piece_done(). */
void dd_write_piece(struct dd_request *req);
/* Gives back the reference that a block holds, if any. */
int dd_block_unreference(struct dd_volume *vol, struct dd_cursor *cursor, struct dd_block *block);
/* request.c. Unlocks the piece, and goes on to the next or finishes. */
void dd_piece_done(struct dd_request *req, blk_status_t status);

/* dedupe.c. Settles the fate of every block that is a duplicate. */
int dd_deduplicate(struct dd_request *req, struct dd_cursor *cursor);

/* discard.c */
/* Moves to the next piece that may hold data. Returns 1, or 0 at the end, or an error. */
int dd_discard_advance(struct dd_request *req);
void dd_discard_piece(struct dd_request *req);

#endif
