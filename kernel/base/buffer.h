/* SPDX-License-Identifier: GPL-2.0-or-later */
/* Private copies of data blocks, and the pools that bound how many exist. */
#ifndef DD_BUFFER_H
#define DD_BUFFER_H

#include <linux/mempool.h>
#include <linux/mutex.h>
#include <linux/sched.h>

#include <dm-dedup/format.h>

#include "base/slab.h"
#include "base/types.h"

#define DD_WRITE_BLOCKS		256U	/* the longest write */
#define DD_LONG_SECTORS		(32 * DD_BLOCK_SECTORS)	/* a request this long is sequential */
#define DD_SHORT_BLOCKS		8U
#define DD_COMPARE_BLOCKS	64U	/* read back at once by one caller */

/* It may open a larger structure. A pool hands that out with zeros from @source on. */
struct dd_buffer {
	struct list_head node;
	void *data;
	dd_physical_t source;	/* where it is read from, if it is */
	u16 tag;		/* in a pool, one more than the domain that its digest is to be in */
	bool wanted;		/* by the functions that read or hash a whole list */
	bool hashed;
	bool proves;		/* its digest does; see hash.h */
	u8 digest[DD_DIGEST_SIZE];
};

#define DD_HANDY_BUFFERS 16

/* One CPU's, with interrupts off. */
struct dd_handy {
	unsigned int count;
	struct dd_buffer *buffers[DD_HANDY_BUFFERS];
};

struct dd_pool {
	struct dd_element_kind kind;
	size_t size;			/* of an element */
	mempool_t reserve;
	atomic_t allowance;
	struct mutex queue_lock;	/* held by the one request that waits for its allowance */
	struct mutex reserve_lock;	/* and by the one that waits for memory */
	wait_queue_head_t wait;
	spinlock_t spare_lock;		/* guards the next two; taken in interrupt context */
	struct list_head spare;		/* the buffers of the last long request */
	unsigned int spare_count;
	struct dd_handy __percpu *handy;	/* for short requests */
};

/* @reserved, the most that one call takes, are there even with no free memory. */
int dd_pool_init(struct dd_pool *pool, enum dd_slab slab, size_t size, unsigned int reserved,
		 unsigned int allowed);
void dd_pool_destroy(struct dd_pool *pool);

/* Fills an empty list, waiting as long as it takes. Hold no other buffers of the same pool. */
void dd_pool_get(struct dd_pool *pool, unsigned int count, struct list_head *buffers);
void dd_pool_put(struct dd_pool *pool, struct list_head *buffers);

/* The same outside the pool's allowance, for callers who have one of their own. */
void dd_pool_take(struct dd_pool *pool, unsigned int count, struct list_head *buffers);
/* Neither of these sleeps. */
bool dd_pool_try(struct dd_pool *pool, unsigned int count, struct list_head *buffers);
void dd_pool_return(struct dd_pool *pool, unsigned int count, struct list_head *buffers);

#endif
