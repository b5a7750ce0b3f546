/* SPDX-License-Identifier: GPL-2.0-or-later */
/* Block I/O to the devices below. From map(), only a batch that is not waited for. */
#ifndef DD_DEVICE_H
#define DD_DEVICE_H

#include <linux/bio.h>
#include <linux/completion.h>

#include "base/base.h"

struct dd_single_bio {
	struct bio bio;
	struct bio_vec vec;
};

/* Blocks read from or written to one device. Neighbours added in order share a bio. */
struct dd_batch {
	struct dd_base *base;
	struct block_device *bdev;
	blk_opf_t opf;
	struct bio *origin;	/* if set, the request that is charged for the I/O */
	struct dd_single_bio *single;	/* if set, it has one block, and needs no other bio */
	struct bio *open;
	atomic_t pending;
	blk_status_t status;
	void (*done)(struct dd_batch *batch);
	struct completion completion;
};

void dd_batch_init(struct dd_batch *batch, struct dd_base *base, struct block_device *bdev,
		   blk_opf_t opf);
/* @run is the most blocks, this one included, that can follow in sequence. May sleep. */
void dd_batch_add(struct dd_batch *batch, u64 block, void *buffer, unsigned int run);
/* The same for @count blocks in memory from vmalloc(). */
void dd_batch_add_mapped(struct dd_batch *batch, u64 block, void *buffer, unsigned int count,
			 unsigned int run);
/* The same for a part of a block. */
void dd_batch_add_sectors(struct dd_batch *batch, sector_t sector, void *data, unsigned int sectors,
			  unsigned int run);
/* Sends all that has been added, which may take waiting for the device to accept it. */
void dd_batch_send(struct dd_batch *batch);
/* Ends the batch. @done may run at once, or in interrupt context. */
void dd_batch_submit(struct dd_batch *batch, void (*done)(struct dd_batch *batch));
/* Ends the batch, and returns 0 or -EIO once all of it has completed. */
int dd_batch_wait(struct dd_batch *batch);

/* One block, synchronously, with no need for a volume. Returns 0 or -EIO. */
int dd_device_block(struct block_device *bdev, blk_opf_t opf, u64 block, void *buffer);

/* The same for some of its sectors, which go to their place in @buffer. Gives the device's own error. */
int dd_device_sectors(struct block_device *bdev, blk_opf_t opf, u64 block, void *buffer,
		      unsigned int first, unsigned int sectors);

/* Copies to a bio's pages, and advances @iter. */
void dd_bio_fill(struct bio *bio, struct bvec_iter *iter, const void *data, unsigned int bytes);

/* A failure makes the volume read-only. */
int dd_device_flush(struct dd_base *base, struct block_device *bdev);
int dd_flush_has_failed(struct dd_base *base, struct block_device *bdev);

#endif
