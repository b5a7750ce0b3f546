// SPDX-License-Identifier: GPL-2.0-or-later
#include <crypto/algapi.h>
#include <linux/hash.h>
#include <linux/random.h>
#include <linux/sort.h>

#include "base/hash.h"
#include "base/slab.h"
#include "lookup/index.h"
#include "lookup/sketches.h"

struct dd_index_entry {
	u8 digest[DD_DIGEST_SIZE];
	u32 block_low;
	u16 block_high;
	u8 list;
	u8 popularity : 7;	/* hits, halved for each further turn in the list that they buy */
	u8 is_hint : 1;		/* it has only a fingerprint, and is in no chain by block */
	u32 next_by_digest;
	u32 next_by_block;
	u32 newer;
	u32 older;
	u32 proven_at;	/* by the wall clock, which also counts the time that a host sleeps */
};

#define CHUNK_ENTRIES	((u32)(DD_BLOCK_SIZE / sizeof(struct dd_index_entry)))
#define ENTRIES_PER_BUCKET 2
#define MAX_CAPACITY	(U32_MAX / DD_INDEX_SHARDS - CHUNK_ENTRIES)
/* Evictions under one hold of a lock. */
#define TRIM_STEP	64
#define VICTIM_TURNS	8
#define MAX_REPRIEVES	4
#define MAX_POPULARITY	7
#define PROOF_SECONDS	3600

/* An id is a position from 1 up and a shard, so 0 is none. */
static u32 id_of(struct dd_index *index, struct dd_index_shard *shard, u32 position)
{
	return position * DD_INDEX_SHARDS + (shard - index->shards);
}

static struct dd_index_entry *entry_at(struct dd_index *index, u32 id)
{
	const u32 slot = id / DD_INDEX_SHARDS - 1;

	return READ_ONCE(index->shards[id % DD_INDEX_SHARDS].chunks)[slot / CHUNK_ENTRIES] +
	       slot % CHUNK_ENTRIES;
}

static u64 block_of(const struct dd_index_entry *entry)
{
	return (u64)entry->block_high << 32 | entry->block_low;
}

/* The bits of the key that a fingerprint has too. No two entries agree in them. */
static u64 name_of(const u8 *digest)
{
	return dd_digest_key(digest) << 8;
}

/* Multiplying by a secret, odd number makes the high bits of two keys collide only by chance. */
static u64 hash_digest(struct dd_index *index, const u8 *digest)
{
	const u64 product = (name_of(digest) ^ index->key[0]) * index->key[1];

	return rol64(product, ilog2(DD_INDEX_SHARDS));
}

static u64 hash_block(u64 block)
{
	return hash_64(block, 32) * BIT_ULL(32) + (block >> 8);
}

static struct dd_index_shard *shard_of(struct dd_index *index, u64 hash)
{
	return &index->shards[hash % DD_INDEX_SHARDS];
}

static u32 *bucket_in(const struct dd_buckets *buckets, u64 hash)
{
	return &buckets->heads[reciprocal_scale(hash >> 32, buckets->count)];
}

static u32 *head_in(const struct dd_index_table *table, u64 hash)
{
	if (unlikely(table->old.heads) && bucket_in(&table->old, hash) >= table->old.heads + table->moved)
		return bucket_in(&table->old, hash);
	return bucket_in(&table->now, hash);
}

/* Both return the link that holds the entry's id, or the 0 that ends its chain. */
static u32 *link_by_digest(struct dd_index *index, u64 hash, const u8 *digest)
{
	u32 *link = head_in(&shard_of(index, hash)->by_digest, hash);

	while (*link && name_of(entry_at(index, *link)->digest) != name_of(digest))
		link = &entry_at(index, *link)->next_by_digest;
	return link;
}

static u32 *link_by_block(struct dd_index *index, u64 block)
{
	const u64 hash = hash_block(block);
	u32 *link = head_in(&shard_of(index, hash)->by_block, hash);

	while (*link && block_of(entry_at(index, *link)) != block)
		link = &entry_at(index, *link)->next_by_block;
	return link;
}

static spinlock_t *block_lock(struct dd_index *index, u64 block)
{
	return &shard_of(index, hash_block(block))->block_lock;
}

static u32 *link_to(struct dd_index *index, const struct dd_index_entry *entry)
{
	return link_by_digest(index, hash_digest(index, entry->digest), entry->digest);
}

/* Points an entry's neighbours in the LRU list at something else. */
static void lru_redirect(struct dd_index *index, struct dd_index_shard *shard,
			 const struct dd_index_entry *entry, u32 from_newer, u32 from_older)
{
	const unsigned int list = entry->list;

	*(entry->newer ? &entry_at(index, entry->newer)->older : &shard->newest[list]) = from_newer;
	*(entry->older ? &entry_at(index, entry->older)->newer : &shard->oldest[list]) = from_older;
}

static void lru_add(struct dd_index *index, struct dd_index_shard *shard, u32 id, unsigned int list)
{
	struct dd_index_entry *entry = entry_at(index, id);

	entry->list = list;
	entry->newer = 0;
	entry->older = shard->newest[list];
	lru_redirect(index, shard, entry, id, id);
	shard->length[list]++;
}

static void lru_remove(struct dd_index *index, struct dd_index_shard *shard, u32 id)
{
	const struct dd_index_entry *entry = entry_at(index, id);

	lru_redirect(index, shard, entry, entry->older, entry->newer);
	shard->length[entry->list]--;
}

/* Fails if the block has an entry, which takes damaged counts that gave it two writers. */
static bool chain(struct dd_index *index, u32 id)
{
	struct dd_index_entry *entry = entry_at(index, id);
	bool vacant;
	u32 *link;

	entry->next_by_digest = 0;
	entry->next_by_block = 0;
	spin_lock(block_lock(index, block_of(entry)));
	link = link_by_block(index, block_of(entry));
	vacant = !*link;
	if (vacant)
		*link = id;
	spin_unlock(block_lock(index, block_of(entry)));
	if (vacant)
		*link_to(index, entry) = id;
	return vacant;
}

/* Leaves a hole, which the caller fills or closes. */
static void unlink(struct dd_index *index, struct dd_index_shard *shard, u32 id)
{
	struct dd_index_entry *entry = entry_at(index, id);

	lru_remove(index, shard, id);
	*link_to(index, entry) = entry->next_by_digest;
	if (entry->is_hint)
		return;
	spin_lock(block_lock(index, block_of(entry)));
	*link_by_block(index, block_of(entry)) = entry->next_by_block;
	spin_unlock(block_lock(index, block_of(entry)));
}

/* Moves the last entry into the hole, so that memory can be given back a chunk at a time. */
static void close_hole(struct dd_index *index, struct dd_index_shard *shard, u32 id)
{
	const u32 last = id_of(index, shard, shard->used);

	if (id != last) {
		struct dd_index_entry *moved = entry_at(index, last);

		lru_redirect(index, shard, moved, id, id);
		*link_to(index, moved) = id;
		spin_lock(block_lock(index, block_of(moved)));
		*entry_at(index, id) = *moved;
		if (!moved->is_hint)
			*link_by_block(index, block_of(moved)) = id;
		spin_unlock(block_lock(index, block_of(moved)));
	}
	if (!(--shard->used % CHUNK_ENTRIES))
		dd_data_free(shard->chunks[shard->used / CHUNK_ENTRIES]);
}

static int higher_id(const void *a, const void *b)
{
	return (*(const u32 *)a < *(const u32 *)b) - (*(const u32 *)a > *(const u32 *)b);
}

/* The highest first, so that the last entry is never another hole. */
static void close_holes(struct dd_index *index, struct dd_index_shard *shard)
{
	unsigned int i;

	sort(shard->holes, shard->hole_count, sizeof(*shard->holes), higher_id, NULL);
	for (i = 0; i < shard->hole_count; i++)
		close_hole(index, shard, shard->holes[i]);
	shard->hole_count = 0;
}

/* An overwrite removes an entry and soon adds one, which can then fill the hole. */
static void leave_hole(struct dd_index *index, struct dd_index_shard *shard, u32 id)
{
	shard->holes[shard->hole_count++] = id;
	if (shard->hole_count == DD_INDEX_HOLES)
		close_holes(index, shard);
}

static void leave_ghost(struct dd_index *index, const struct dd_index_entry *entry)
{
	dd_index_ghost_add(container_of(index, struct dd_lookup, index),
			   dd_fingerprint_of(entry->digest), block_of(entry));
}

/* Unlinks an entry of the list that has the most for its weight. The shard is not empty. */
static u32 evict(struct dd_index *index, struct dd_index_shard *shard)
{
	unsigned int reprieves = 0;
	u32 id;

	if (!shard->victim_turns-- || !shard->length[shard->victim]) {
		shard->victim = dd_choose_victim(shard->length, index->weights, DD_INDEX_LISTS);
		shard->victim_turns = VICTIM_TURNS;
	}
	while (id = shard->oldest[shard->victim],
	       entry_at(index, id)->popularity > 1 && reprieves++ < MAX_REPRIEVES) {
		entry_at(index, id)->popularity /= 2;
		lru_remove(index, shard, id);
		lru_add(index, shard, id, shard->victim);
	}
	leave_ghost(index, entry_at(index, id));
	unlink(index, shard, id);
	return id;
}

/* Returns an unlinked entry, or 0 if there is no room. */
static u32 find_room(struct dd_index *index, struct dd_index_shard *shard)
{
	struct dd_index_entry **chunk;

	if (shard->hole_count)
		return shard->holes[--shard->hole_count];
	if (shard->used >= shard->limit)
		return 0;
	chunk = &shard->chunks[shard->used / CHUNK_ENTRIES];
	if (!(shard->used % CHUNK_ENTRIES))
		*chunk = dd_data_alloc(GFP_NOWAIT | __GFP_NOWARN | __GFP_NOMEMALLOC);
	return *chunk ? id_of(index, shard, ++shard->used) : 0;
}

/* The same, unless there is nothing to evict either. */
static u32 make_room(struct dd_index *index, struct dd_index_shard *shard)
{
	return find_room(index, shard) ?: shard->used ? evict(index, shard) : 0;
}

dd_physical_t dd_index_find(struct dd_index *index, const u8 *digest, unsigned int list,
			    struct dd_match *match)
{
	const u64 hash = hash_digest(index, digest);
	struct dd_index_shard *shard = shard_of(index, hash);
	struct dd_index_entry *entry;
	u64 block = 0;
	u32 id;

	spin_lock_irq(&shard->digest_lock);
	id = *link_by_digest(index, hash, digest);
	entry = id ? entry_at(index, id) : NULL;
	if (entry && (entry->is_hint || dd_digest_key(entry->digest) == dd_digest_key(digest))) {
		block = block_of(entry);
		match->is_hint = entry->is_hint;
		match->recent = !entry->is_hint &&
				(u32)ktime_get_real_seconds() - entry->proven_at < PROOF_SECONDS;
		match->equal = !crypto_memneq(entry->digest, digest, DD_DIGEST_SIZE);
		entry->popularity += entry->popularity < MAX_POPULARITY;
		lru_remove(index, shard, id);
		lru_add(index, shard, id, list);
	}
	spin_unlock_irq(&shard->digest_lock);
	return dd_physical(block);
}

static bool digest_of(struct dd_index *index, u64 block, u8 *digest)
{
	spinlock_t *lock = block_lock(index, block);
	u32 id;

	spin_lock_irq(lock);
	id = *link_by_block(index, block);
	if (id)
		memcpy(digest, entry_at(index, id)->digest, DD_DIGEST_SIZE);
	spin_unlock_irq(lock);
	return id;
}

bool dd_index_confirms(struct dd_index *index, dd_physical_t block, const u8 *digest)
{
	u8 known[DD_DIGEST_SIZE];

	if (!digest_of(index, block.n, known) || dd_digest_key(known) != dd_digest_key(digest))
		return false;
	return !memchr_inv(digest + DD_KEY_SIZE, 0, DD_DIGEST_SIZE - DD_KEY_SIZE) ||
	       !crypto_memneq(known, digest, DD_DIGEST_SIZE);
}

void dd_index_add(struct dd_index *index, dd_physical_t block, const u8 *digest, unsigned int list)
{
	const u64 hash = hash_digest(index, digest);
	struct dd_index_shard *shard = shard_of(index, hash);
	unsigned long flags;
	u8 popularity = 0;
	u32 id;

	spin_lock_irqsave(&shard->digest_lock, flags);
	id = *link_by_digest(index, hash, digest);
	if (id) {
		popularity = entry_at(index, id)->popularity;
		unlink(index, shard, id);
	} else {
		id = make_room(index, shard);
	}
	if (id) {
		struct dd_index_entry *entry = entry_at(index, id);

		memcpy(entry->digest, digest, DD_DIGEST_SIZE);
		entry->popularity = popularity;
		entry->is_hint = false;
		entry->proven_at = ktime_get_real_seconds();
		entry->block_low = block.n;
		entry->block_high = block.n >> 32;
		if (chain(index, id))
			lru_add(index, shard, id, list);
		else
			leave_hole(index, shard, id);
	}
	spin_unlock_irqrestore(&shard->digest_lock, flags);
}

bool dd_index_add_hint(struct dd_index *index, dd_physical_t block, u64 fingerprint, unsigned int list)
{
	struct dd_index_entry hint = {
		.block_low = block.n, .block_high = block.n >> 32, .is_hint = true,
	};
	struct dd_index_shard *shard;
	u32 *link, id;
	u64 hash;

	put_unaligned_le64(fingerprint, hint.digest);
	hash = hash_digest(index, hint.digest);
	shard = shard_of(index, hash);

	spin_lock_irq(&shard->digest_lock);
	link = link_by_digest(index, hash, hint.digest);
	id = *link ? 0 : find_room(index, shard);
	if (id) {
		*entry_at(index, id) = hint;
		*link = id;
		lru_add(index, shard, id, list);
	}
	spin_unlock_irq(&shard->digest_lock);
	return id;
}

/* The shards fill evenly, so one stands for all. */
u64 dd_index_room(struct dd_index *index)
{
	const u32 limit = data_race(index->shards[0].limit), used = data_race(index->shards[0].used);

	return (u64)(limit - min(used, limit)) * DD_INDEX_SHARDS;
}

void dd_index_forget(struct dd_index *index, dd_physical_t block)
{
	u8 digest[DD_DIGEST_SIZE];

	if (digest_of(index, block.n, digest)) {
		const u64 hash = hash_digest(index, digest);
		struct dd_index_shard *shard = shard_of(index, hash);
		u32 id;

		spin_lock_irq(&shard->digest_lock);
		id = *link_by_digest(index, hash, digest);
		if (id && block_of(entry_at(index, id)) == block.n) {
			unlink(index, shard, id);
			leave_hole(index, shard, id);
		}
		spin_unlock_irq(&shard->digest_lock);
	}
}

u64 dd_index_list_entries(struct dd_index *index, unsigned int list)
{
	u64 entries = 0;
	unsigned int i;

	for (i = 0; i < DD_INDEX_SHARDS; i++)
		entries += data_race(index->shards[i].length[list]);
	return entries;
}

u64 dd_index_entries(struct dd_index *index)
{
	u64 entries = 0;
	unsigned int list;

	for (list = 0; list < DD_INDEX_LISTS; list++)
		entries += dd_index_list_entries(index, list);
	return entries;
}

void dd_index_set_weight(struct dd_index *index, unsigned int list, u32 weight)
{
	WRITE_ONCE(index->weights[list], weight);
}

static void set_limit(struct dd_index *index, u32 limit)
{
	struct dd_index_shard *shard;

	for (shard = index->shards; shard < index->shards + DD_INDEX_SHARDS; shard++) {
		unsigned int step = TRIM_STEP;

		while (step == TRIM_STEP) {
			spin_lock_irq(&shard->digest_lock);
			shard->limit = limit;
			close_holes(index, shard);
			for (step = 0; step < TRIM_STEP && shard->used > limit; step++)
				close_hole(index, shard, evict(index, shard));
			spin_unlock_irq(&shard->digest_lock);
			cond_resched();
		}
	}
}

/* A shard's entries in a budget that also pays for their share of the tables. */
static u32 entries_in(u64 bytes)
{
	const u32 chunk_cost = DD_BLOCK_SIZE + sizeof(void *) +
			       CHUNK_ENTRIES * 2 * sizeof(u32) / ENTRIES_PER_BUCKET;

	return min_t(u64, div_u64(bytes / DD_INDEX_SHARDS, chunk_cost) * CHUNK_ENTRIES,
		     MAX_CAPACITY);
}

u64 dd_index_entries_in(u64 bytes)
{
	return (u64)entries_in(bytes) * DD_INDEX_SHARDS;
}

void dd_index_set_budget(struct dd_index *index, u64 bytes)
{
	set_limit(index, min(entries_in(bytes), index->capacity));
}

/* What a shard is to have, or has had. */
struct tables {
	struct dd_index_entry **chunks;
	struct dd_buckets by_digest;
	struct dd_buckets by_block;
};

static bool alloc_tables(struct tables *tables, u32 capacity)
{
	const gfp_t gfp = GFP_KERNEL | __GFP_NOWARN | __GFP_RETRY_MAYFAIL;
	const u32 count = capacity / ENTRIES_PER_BUCKET + 1;

	tables->chunks = kvcalloc(capacity / CHUNK_ENTRIES + 1, sizeof(*tables->chunks), gfp);
	tables->by_digest = (struct dd_buckets){ kvcalloc(count, sizeof(u32), gfp), count };
	tables->by_block = (struct dd_buckets){ kvcalloc(count, sizeof(u32), gfp), count };
	return tables->chunks && tables->by_digest.heads && tables->by_block.heads;
}

static void move_bucket(struct dd_index *index, struct dd_index_table *table, bool by_block)
{
	u32 id = table->old.heads[table->moved++];

	while (id) {
		struct dd_index_entry *entry = entry_at(index, id);
		u32 *next = by_block ? &entry->next_by_block : &entry->next_by_digest;
		u32 *head = bucket_in(&table->now, by_block ? hash_block(block_of(entry)) :
							      hash_digest(index, entry->digest));
		const u32 following = *next;

		*next = *head;
		*head = id;
		id = following;
	}
}

/* Exchanges the table's buckets for @buckets, a few at a time, so that no request waits long. */
static void rehash(struct dd_index *index, struct dd_index_shard *shard, bool by_block,
		   struct dd_buckets *buckets)
{
	struct dd_index_table *table = by_block ? &shard->by_block : &shard->by_digest;
	spinlock_t *lock = by_block ? &shard->block_lock : &shard->digest_lock;

	spin_lock_irq(lock);
	table->old = table->now;
	table->now = *buckets;
	table->moved = 0;
	while (table->moved < table->old.count) {
		move_bucket(index, table, by_block);
		if (table->moved % TRIM_STEP)
			continue;
		spin_unlock_irq(lock);
		cond_resched();
		spin_lock_irq(lock);
	}
	*buckets = table->old;
	table->old.heads = NULL;
	spin_unlock_irq(lock);
}

static void swap_tables(struct dd_index *index, struct dd_index_shard *shard, struct tables *tables)
{
	struct dd_index_entry **chunks = shard->chunks;

	spin_lock_irq(&shard->digest_lock);
	if (shard->used)
		memcpy(tables->chunks, chunks, DIV_ROUND_UP(shard->used, CHUNK_ENTRIES) * sizeof(void *));
	smp_store_release(&shard->chunks, tables->chunks); /* for holders of only a block lock */
	spin_unlock_irq(&shard->digest_lock);
	tables->chunks = chunks;
	rehash(index, shard, false, &tables->by_digest);
	rehash(index, shard, true, &tables->by_block);
}

int dd_index_resize(struct dd_index *index, u64 bytes)
{
	struct tables tables[DD_INDEX_SHARDS] = {};
	const u32 capacity = entries_in(bytes);
	unsigned int i;
	int err = 0;

	if (index->shards[0].chunks && capacity == index->capacity)
		return 0;
	for (i = 0; i < DD_INDEX_SHARDS && !err; i++)
		err = alloc_tables(&tables[i], capacity) ? 0 : -ENOMEM;
	if (!err) {
		set_limit(index, min(capacity, index->shards[0].limit));
		for (i = 0; i < DD_INDEX_SHARDS; i++)
			swap_tables(index, &index->shards[i], &tables[i]);
		index->capacity = capacity;
		synchronize_rcu_expedited();
	}
	for (i = 0; i < DD_INDEX_SHARDS; i++) {
		kvfree(tables[i].chunks);
		kvfree(tables[i].by_digest.heads);
		kvfree(tables[i].by_block.heads);
	}
	return err;
}

int dd_index_init(struct dd_index *index)
{
	unsigned int i;

	for (i = 0; i < DD_INDEX_SHARDS; i++) {
		spin_lock_init(&index->shards[i].digest_lock);
		spin_lock_init(&index->shards[i].block_lock);
	}
	get_random_bytes(&index->key, sizeof(index->key));
	index->key[1] |= 1;
	return dd_index_resize(index, 0);
}

void dd_index_destroy(struct dd_index *index)
{
	unsigned int i, chunk;

	for (i = 0; i < DD_INDEX_SHARDS; i++) {
		struct dd_index_shard *shard = &index->shards[i];

		for (chunk = 0; chunk < DIV_ROUND_UP(shard->used, CHUNK_ENTRIES); chunk++) {
			dd_data_free(shard->chunks[chunk]);
			cond_resched();
		}
		kvfree(shard->chunks);
		kvfree(shard->by_digest.now.heads);
		kvfree(shard->by_block.now.heads);
	}
}
