// SPDX-License-Identifier: GPL-2.0-or-later
/* Hashes blocks. SHA-256 of many at once is spread over the CPUs that have time for it. */
#include <crypto/hash.h>
#include <linux/xxhash.h>

#include "volume.h"

#define MAX_HELPERS		3U
#define BLOCKS_PER_HELPER	32U

struct hashing {
	struct dd_volume *vol;
	struct list_head *blocks;
	spinlock_t lock;		/* guards next */
	struct list_head *next;
	bool all;
	bool failed;
};

struct helper {
	struct work_struct work;
	struct hashing *hashing;
};

int dd_block_hash(struct dd_volume *vol, struct dd_block *block)
{
	if (!vol->sha256)
		put_unaligned_le64(xxh64(block->data, DD_BLOCK_SIZE, 0), block->digest);
	else if (crypto_shash_tfm_digest(vol->sha256, block->data, DD_BLOCK_SIZE, block->digest))
		return -EIO;
	block->hashed = true;
	cond_resched();
	return 0;
}

/* A protected block is hashed whatever the policy: its fingerprint is what keeps it private. */
static void hash_one(struct hashing *hashing, struct dd_block *block)
{
	if (block->fate == DD_FATE_ZERO || block->fate == DD_FATE_KEPT)
		return;
	if ((hashing->all || block->protect) && dd_block_hash(hashing->vol, block))
		WRITE_ONCE(hashing->failed, true);
}

static void take_turns(struct hashing *hashing)
{
	const struct list_head *end = hashing->blocks;

	for (;;) {
		struct list_head *node;

		spin_lock(&hashing->lock);
		node = hashing->next;
		if (node != end)
			hashing->next = node->next;
		spin_unlock(&hashing->lock);
		if (node == end)
			return;
		hash_one(hashing, list_entry(node, struct dd_block, node));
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
	hashing->next = hashing->blocks->next;
	for (i = 0; i < count; i++) {
		helpers[i].hashing = hashing;
		INIT_WORK_ONSTACK(&helpers[i].work, run_helper);
		queue_work(hashing->vol->queues[DD_QUEUE_HASH], &helpers[i].work);
	}
	take_turns(hashing);
	for (i = 0; i < count; i++) {
		cancel_work_sync(&helpers[i].work);
		destroy_work_on_stack(&helpers[i].work);
	}
}

int dd_blocks_hash(struct dd_volume *vol, struct list_head *blocks, unsigned int count, bool all)
{
	const unsigned int helpers = min3(count / BLOCKS_PER_HELPER, num_online_cpus() - 1, MAX_HELPERS);
	struct hashing hashing = { .vol = vol, .blocks = blocks, .all = all };
	struct dd_block *block;

	if (helpers && all && vol->sha256)
		spread(&hashing, helpers);
	else
		list_for_each_entry(block, blocks, node)
			hash_one(&hashing, block);
	return hashing.failed ? -EIO : 0;
}
