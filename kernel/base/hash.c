// SPDX-License-Identifier: GPL-2.0-or-later
#include <crypto/hash.h>
#include <crypto/poly1305.h>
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

static void set_key(struct dd_buffer *buffer, u64 hash)
{
	const u64 fingerprint = hash & GENMASK_ULL(55, 0);

	if (buffer->tag)
		hash ^= fingerprint ^ dd_fingerprint_in(fingerprint, buffer->tag - 1);
	put_unaligned_le64(hash, buffer->digest);
}

int dd_buffer_hash(struct dd_base *base, struct dd_buffer *buffer)
{
	if (!base->sha256)
		set_key(buffer, xxh64(buffer->data, DD_BLOCK_SIZE, 0));
	else if (crypto_shash_tfm_digest(base->sha256, buffer->data, DD_BLOCK_SIZE, buffer->digest))
		return -EIO;
	buffer->hashed = true;
	buffer->proves = base->sha256;
	if (base->sha256)
		cond_resched();
	return 0;
}

/* The constants and steps of XXH64, for a seed of 0 and a whole number of stripes. */
#define PRIME_1 0x9e3779b185ebca87ULL
#define PRIME_2 0xc2b2ae3d27d4eb4fULL
#define PRIME_3 0x165667b19e3779f9ULL
#define PRIME_4 0x85ebca77c2b2ae63ULL
#define LANES	4

static __always_inline u64 absorb(u64 lane, u64 word)
{
	return rol64(lane + word * PRIME_2, 31) * PRIME_1;
}

/* The library's function would read each block a second time, which is a tenth of a write's work. */
void dd_buffer_copy_and_hash(struct dd_buffer *buffer, const void *block)
{
	u64 lanes[LANES] = { PRIME_1 + PRIME_2, PRIME_2, 0, -PRIME_1 }, hash;
	const __le64 *end = buffer->data + DD_BLOCK_SIZE;
	__le64 *to = buffer->data;
	unsigned int i;

	for (; to < end; to += 8 * LANES, block += 8 * LANES * sizeof(*to)) {
#pragma GCC unroll 32
		for (i = 0; i < 8 * LANES; i++) {
			u64 word = get_unaligned_le64(block + i * sizeof(*to));

			/* What is stored and what is hashed must come from one load. */
			OPTIMIZER_HIDE_VAR(word);
			to[i] = cpu_to_le64(word);
			lanes[i % LANES] = absorb(lanes[i % LANES], word);
			/* Or GCC loads all the words first, and spills them. */
			OPTIMIZER_HIDE_VAR(lanes[i % LANES]);
		}
	}
	hash = rol64(lanes[0], 1) + rol64(lanes[1], 7) + rol64(lanes[2], 12) + rol64(lanes[3], 18);
#pragma GCC unroll 4
	for (i = 0; i < LANES; i++)
		hash = (hash ^ absorb(0, lanes[i])) * PRIME_1 + PRIME_4;
	hash += DD_BLOCK_SIZE;
	hash = (hash ^ hash >> 33) * PRIME_2;
	hash = (hash ^ hash >> 29) * PRIME_3;
	set_key(buffer, hash ^ hash >> 32);
	buffer->hashed = true;
}

/* The kernel's memcmp() finds the order of two blocks, a word at a time. */
bool dd_blocks_are_equal(const void *a, const void *b)
{
	const unsigned long *x = a, *y = b, *end = a + DD_BLOCK_SIZE;
	unsigned long difference = 0;
	unsigned int i;

	for (; !difference && x < end; x += 16, y += 16) {
#pragma GCC unroll 16
		for (i = 0; i < 16; i++)
			difference |= x[i] ^ y[i];
	}
	return !difference;
}

void dd_buffer_prove(struct dd_base *base, struct dd_buffer *buffer)
{
	struct poly1305_desc_ctx state;

	BUILD_BUG_ON(DD_PROOF_KEY_SIZE != POLY1305_KEY_SIZE);
	poly1305_init(&state, base->proof_key);
	poly1305_update(&state, buffer->data, DD_BLOCK_SIZE);
	poly1305_final(&state, buffer->digest + DD_KEY_SIZE);
	buffer->digest[DD_DIGEST_SIZE - 1] = 1;
	buffer->proves = true;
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
