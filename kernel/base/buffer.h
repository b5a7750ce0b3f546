/* SPDX-License-Identifier: GPL-2.0-or-later */
/* The private copies that writes work on, and the bound on how many exist. */
#ifndef DD_BUFFER_H
#define DD_BUFFER_H

#include <linux/mempool.h>
#include <linux/mutex.h>

#include <dm-dedup/format.h>

#include "base/inflight.h"
#include "lookup/claim.h"

#define DD_WRITE_BLOCKS		256U	/* the longest write */
#define DD_LONG_SECTORS		(32 * DD_BLOCK_SECTORS)	/* a request this long is sequential */
#define DD_SHORT_SECTORS	(8 * DD_BLOCK_SECTORS)	/* such a write starts without waiting */
#define DD_BLOCKS_IN_FLIGHT	1536U
#define DD_COMPARE_BLOCKS	64U	/* read back at once by one write */

enum dd_fate {
	DD_FATE_OPEN,		/* not decided yet */
	DD_FATE_ZERO,
	DD_FATE_KEPT,		/* the entry already points to this content */
	DD_FATE_LINKED,		/* to its candidate */
	DD_FATE_REPEAT,		/* of its leader, in the same request */
	DD_FATE_IN_PLACE,
	DD_FATE_NEW,
};

struct dd_block {
	struct list_head node;		/* in logical order */
	struct list_head by_digest;
	void *data;

	struct_group(plan,
		u64 logical;
		u64 old;		/* its map entry before the write */
		u64 target;		/* and after */
		u64 source;		/* where a task reads its content */
		u64 candidate;		/* a block that seems to have the same content */
		enum dd_fate fate;
		bool protect;
		bool hashed;
		bool by_hint;		/* the candidate, if any, is not from the index */
		bool aged;		/* it is, but the device must show that it still has it */
		bool chosen;		/* the policy wants it shared */
		bool unproven;		/* the target has yet to be compared */
		bool has_reference;	/* to the target, not yet passed to the map */
		bool has_repeats;
		struct dd_block *leader;
		struct dd_claim claim;
		struct dd_flight flight;	/* the run that starts here */
		u8 digest[DD_DIGEST_SIZE];
	);
};

struct dd_block_pool {
	mempool_t reserve;
	atomic_t allowance;
	struct mutex queue_lock;	/* held by the one request that waits for its allowance */
	struct mutex reserve_lock;	/* and by the one that waits for memory */
	wait_queue_head_t wait;
};

/* @reserved, the most that one call takes, are there even with no free memory. */
int dd_block_pool_init(struct dd_block_pool *pool, unsigned int reserved, unsigned int allowed);
void dd_block_pool_destroy(struct dd_block_pool *pool);

/* Fills an empty list, waiting as long as it takes. Hold no other blocks of the same pool. */
void dd_blocks_get(struct dd_block_pool *pool, unsigned int count, struct list_head *blocks);
/* The same without waiting. */
bool dd_blocks_try(struct dd_block_pool *pool, unsigned int count, struct list_head *blocks);
void dd_blocks_put(struct dd_block_pool *pool, struct list_head *blocks);

#endif
