// SPDX-License-Identifier: GPL-2.0-or-later
#include <crypto/hash.h>
#include <linux/xxhash.h>

#include "base/compat.h"
#include "base/device.h"
#include "base/hash.h"

#define MAX_HELPERS		3U
#define BLOCKS_PER_HELPER	32U

struct hashing {
	struct dd_base *base;
	struct list_head *buffers;
	spinlock_t lock;		/* guards next */
	struct list_head *next;
	bool failed;
};

struct helper {
	struct work_struct work;
	struct hashing *hashing;
};

int dd_buffer_hash(struct dd_base *base, struct dd_buffer *buffer)
{
	if (!base->sha256)
		put_unaligned_le64(xxh64(buffer->data, DD_BLOCK_SIZE, 0), buffer->digest);
	else if (crypto_shash_tfm_digest(base->sha256, buffer->data, DD_BLOCK_SIZE, buffer->digest))
		return -EIO;
	buffer->hashed = true;
	cond_resched();
	return 0;
}

static void hash_one(struct hashing *hashing, struct dd_buffer *buffer)
{
	if (buffer->wanted && dd_buffer_hash(hashing->base, buffer))
		WRITE_ONCE(hashing->failed, true);
}

static void take_turns(struct hashing *hashing)
{
	const struct list_head *end = hashing->buffers;

	for (;;) {
		struct list_head *node;

		spin_lock(&hashing->lock);
		node = hashing->next;
		if (node != end)
			hashing->next = node->next;
		spin_unlock(&hashing->lock);
		if (node == end)
			return;
		hash_one(hashing, list_entry(node, struct dd_buffer, node));
	}
}

static void run_helper(struct work_struct *work)
{
	take_turns(container_of(work, struct helper, work)->hashing);
}

/* The caller works too, and so never waits for a helper that has not started. */
static void spread(struct hashing *hashing, unsigned int count)
{
	struct helper helpers[MAX_HELPERS];
	unsigned int i;

	spin_lock_init(&hashing->lock);
	hashing->next = hashing->buffers->next;
	for (i = 0; i < count; i++) {
		helpers[i].hashing = hashing;
		INIT_WORK_ONSTACK(&helpers[i].work, run_helper);
		queue_work(hashing->base->queues[DD_QUEUE_HASH], &helpers[i].work);
	}
	take_turns(hashing);
	for (i = 0; i < count; i++) {
		cancel_work_sync(&helpers[i].work);
		destroy_work_on_stack(&helpers[i].work);
	}
}

int dd_buffers_hash(struct dd_base *base, struct list_head *buffers, unsigned int count)
{
	const unsigned int helpers = min3(count / BLOCKS_PER_HELPER, num_online_cpus() - 1,
					  MAX_HELPERS);
	struct hashing hashing = { .base = base, .buffers = buffers };
	struct dd_buffer *buffer;

	if (helpers && base->sha256)
		spread(&hashing, helpers);
	else
		list_for_each_entry(buffer, buffers, node)
			hash_one(&hashing, buffer);
	return hashing.failed ? -EIO : 0;
}

unsigned int dd_buffers_read_and_hash(struct dd_base *base, struct list_head *buffers)
{
	unsigned int count = 0;
	struct dd_buffer *buffer;
	struct dd_batch batch;

	dd_batch_init(&batch, base, base->data, REQ_OP_READ);
	list_for_each_entry(buffer, buffers, node) {
		if (buffer->wanted)
			dd_batch_add(&batch, buffer->source.n, buffer->data, DD_COMPARE_BLOCKS);
		count += buffer->wanted;
	}
	if (!dd_batch_wait(&batch)) {
		dd_buffers_hash(base, buffers, count);
		return count;
	}
	list_for_each_entry(buffer, buffers, node)
		if (buffer->wanted &&
		    !dd_device_block(base->data, REQ_OP_READ, buffer->source.n, buffer->data))
			dd_buffer_hash(base, buffer);
	return count;
}
