// SPDX-License-Identifier: GPL-2.0-or-later
#include "base/hash.h"
#include "base/lapse.h"
#include "base/mode.h"
#include "meta/cache.h"
#include "meta/commit.h"
#include "meta/damage.h"
#include "meta/fingerprint.h"

/* Each block recorded earns 1. A page write or a mark for a scattered overwrite has a price. */
#define PRICE		64
#define REFILL		(32 * PRICE)
#define MOST_SAVED	(64 * PRICE)
/* A suspend waits this long, at most, for stale pages to be read. */
#define SETTLE_TIME	(5 * HZ)

void dd_fingerprints_refill(struct dd_meta *meta)
{
	if (atomic_read(&meta->fingerprint_credit) < REFILL)
		atomic_set(&meta->fingerprint_credit, REFILL);
}

static bool can_afford(struct dd_meta *meta)
{
	return atomic_read(&meta->fingerprint_credit) >= PRICE;
}

/* Races only blur the allowance. */
static bool afford(struct dd_meta *meta)
{
	if (!can_afford(meta))
		return false;
	atomic_sub(PRICE, &meta->fingerprint_credit);
	return true;
}

/* A dirty page cannot be evicted, so these would crowd out the map and the counts. */
static bool can_afford_page(struct dd_meta *meta)
{
	return atomic_long_read(&meta->cache.dirty_pages) < READ_ONCE(meta->cache.limit) / 4 &&
	       can_afford(meta);
}

static struct dd_page_id id_of(dd_physical_t block)
{
	const u64 page = block.n / DD_FINGERPRINT_SLOTS;

	return (struct dd_page_id){
		dd_table_index(page / DD_FINGERPRINT_PAGES, page % DD_FINGERPRINT_PAGES),
		DD_KIND_FINGERPRINTS, 0
	};
}

static __le64 bit_of(struct dd_page_id id)
{
	return cpu_to_le64(BIT_ULL(id.index % 64));
}

static bool is_trusted(const struct dd_descriptor *desc, struct dd_page_id id)
{
	return desc->fingerprints_written & ~desc->fingerprints_stale & bit_of(id);
}

/* With the directory page locked. */
static void give_up_pages(struct dd_meta *meta, struct dd_page *directory, u64 group, __le64 pages)
{
	struct dd_descriptor *desc = dd_descriptor_in(directory->data, group);
	u64 left = le64_to_cpu(pages & desc->fingerprints_written & ~desc->fingerprints_stale);

	raw_write_seqcount_begin(&directory->dir.trust);
	desc->fingerprints_stale |= cpu_to_le64(left);
	for (; left; left &= left - 1)
		dd_lapses_follow(&meta->lapses, dd_table_index(group, __ffs64(left)));
	raw_write_seqcount_end(&directory->dir.trust);
}

static bool is_guarded(const struct dd_page *directory, u64 group)
{
	return smp_load_acquire(&directory->dir.guarded) & dd_group_bit(group); /* see below */
}

/* With the directory page locked, and the group touched if it is marked. */
static void note_if_guarded(struct dd_page *directory, u64 group)
{
	const struct dd_descriptor *desc = dd_descriptor_in(directory->data, group);

	if (dd_group_is_synced(directory, group) &&
	    (desc->flags & cpu_to_le32(DD_GROUP_WRITING) ||
	     !(desc->fingerprints_written & ~desc->fingerprints_stale)))
		smp_store_release(&directory->dir.guarded, /* see above */
				  directory->dir.guarded | dd_group_bit(group));
}

int dd_fingerprint_guard(struct dd_meta *meta, struct dd_cursor *cursor, dd_physical_t block,
			 bool cheap)
{
	const struct dd_page_id id = id_of(block);
	const u64 group = id.index / 64;
	int result = dd_group_seek(meta, cursor, group);
	struct dd_page *directory = cursor->directory;
	struct dd_descriptor *desc;

	if (result || is_guarded(directory, group))
		return result;
	desc = dd_descriptor_in(directory->data, group);

	mutex_lock(&directory->lock);
	if (desc->flags & cpu_to_le32(DD_GROUP_WRITING) ||
	    (is_trusted(desc, id) && (cheap || afford(meta)))) {
		dd_group_mark(meta, directory, group, DD_GROUP_WRITING);
	} else if (is_trusted(desc, id)) {
		give_up_pages(meta, directory, group, desc->fingerprints_written);
		dd_group_unsync(meta, directory, group);
	}
	result = (desc->fingerprints_written & bit_of(id)) && !dd_group_is_synced(directory, group);
	note_if_guarded(directory, group);
	mutex_unlock(&directory->lock);
	return result;
}

/* The usual case for a scattered overwrite, which takes no lock. It needs the page to be stale. */
static bool lapse_in_stale_page(struct dd_meta *meta, struct dd_page *directory, dd_physical_t first,
				unsigned int count)
{
	const struct dd_page_id id = id_of(first);
	const struct dd_descriptor *desc = dd_descriptor_in(directory->data, id.index / 64);
	const unsigned int sequence = raw_seqcount_begin(&directory->dir.trust);

	if (!(READ_ONCE(desc->fingerprints_stale) & bit_of(id)) ||
	    !dd_lapse_try(&meta->lapses, id.index, first.n % DD_FINGERPRINT_SLOTS, count))
		return false;
	smp_mb(); /* either trust_again() sees the bits, or we see that it has begun */
	return !read_seqcount_retry(&directory->dir.trust, sequence);
}

/* The blocks' stored fingerprints no longer hold. */
static void let_lapse(struct dd_meta *meta, struct dd_page *directory, dd_physical_t first,
		      unsigned int count)
{
	const struct dd_page_id id = id_of(first);
	struct dd_descriptor *desc = dd_descriptor_in(directory->data, id.index / 64);

	mutex_lock(&directory->lock);
	if (is_trusted(desc, id)) {
		/* The mark stands in for the bit until the group closes, which writes both. */
		dd_group_mark(meta, directory, id.index / 64, DD_GROUP_WRITING);
		give_up_pages(meta, directory, id.index / 64, bit_of(id));
	}
	while (count--)
		dd_lapse_set(&meta->lapses, id.index, first.n % DD_FINGERPRINT_SLOTS + count, true);
	mutex_unlock(&directory->lock);
}

static int fill_fingerprints(struct dd_meta *meta, struct dd_page *page, void *context)
{
	const struct dd_descriptor desc = dd_group_descriptor(context, page->id.index / 64);

	if (desc.fingerprints_written & bit_of(page->id)) {
		int err = dd_page_read(meta, page);

		if (err || !dd_page_bad_sectors(page->data, meta->base->seed, page->block, page->id))
			return err;
		/* A crash may leave a stale page unsound. Any other is damaged, and left to check. */
		if (is_trusted(&desc, page->id)) {
			DMERR_LIMIT("%s: the fingerprints in block %llu of %pg are damaged",
				    meta->base->name, page->block, meta->base->metadata);
			return -EIO;
		}
		page->is_replacement = true;
	}
	memset(page->data, 0, DD_BLOCK_SIZE);
	return 0;
}

int dd_fingerprint_seek(struct dd_meta *meta, struct dd_cursor *cursor, dd_physical_t block)
{
	return dd_group_seek(meta, cursor, dd_group_of(block)) ?:
	       dd_cursor_table(meta, cursor, id_of(block), fill_fingerprints);
}

/* Sets a bit for each of up to 64 blocks of one page whose stored fingerprint is more than a hint. */
static u64 still_hold(struct dd_meta *meta, struct dd_page *directory, dd_physical_t first,
		      unsigned int count)
{
	const struct dd_page_id id = id_of(first);
	const struct dd_descriptor *desc = dd_descriptor_in(directory->data, id.index / 64);
	/* Writes that were in flight when writing ended have recorded nothing. */
	const bool ended = READ_ONCE(meta->base->mode) >= DD_MODE_RO;
	u64 hold = 0;

	mutex_lock(&directory->lock);
	if (!is_trusted(desc, id))
		while (!ended && count--)
			hold = hold * 2 + !dd_has_lapsed(&meta->lapses, id.index,
							  first.n % DD_FINGERPRINT_SLOTS + count);
	else if (!ended || !(desc->flags & cpu_to_le32(DD_GROUP_WRITING)))
		hold = GENMASK_ULL(count - 1, 0);
	mutex_unlock(&directory->lock);
	return hold;
}

u64 dd_fingerprint_read(struct dd_meta *meta, struct dd_cursor *cursor, dd_physical_t block,
			bool *trusted)
{
	u64 fingerprint;

	/* In this order: what has lapsed is erased when its page becomes trusted. */
	*trusted = !dd_group_seek(meta, cursor, dd_group_of(block)) &&
		   still_hold(meta, cursor->directory, block, 1);
	if (dd_fingerprint_seek(meta, cursor, block))
		return 0;
	mutex_lock(&cursor->table->lock);
	fingerprint = dd_fingerprint_get(cursor->table->data, block.n % DD_FINGERPRINT_SLOTS);
	mutex_unlock(&cursor->table->lock);
	return fingerprint;
}

static bool is_cached(struct dd_meta *meta, struct dd_page_id id)
{
	struct dd_page *page = dd_page_peek(meta, id);

	dd_page_put(meta, page);
	return page;
}

bool dd_fingerprint_is_at_hand(struct dd_meta *meta, dd_physical_t block)
{
	return is_cached(meta, id_of(block));
}

/* The table lies a seek away from the data, so a scan goes there once for the rest of the group. */
static noinline_for_stack void read_ahead(struct dd_meta *meta, struct dd_page *directory,
					  struct dd_page_id id)
{
	const struct dd_descriptor desc = dd_group_descriptor(directory, id.index / 64);
	unsigned int left = dd_fetch_limit(meta);
	struct dd_fetch fetch;

	fetch.count = 0;
	while (left-- && desc.fingerprints_written & bit_of(id)) {
		struct dd_page *page = dd_fetch_add(meta, &fetch, id);

		if (page)
			page->block = dd_table_block(&meta->base->geo, id);
		if (!(++id.index % 64))
			break;
	}
	dd_fetch_run(meta, &fetch);
	dd_fetch_keep(meta, &fetch);
}

void dd_fingerprints_get(struct dd_meta *meta, struct dd_cursor *cursor, dd_physical_t first,
			 unsigned int count, u64 *fingerprints)
{
	const unsigned int slot = first.n % DD_FINGERPRINT_SLOTS;
	/* In the order of dd_fingerprint_read(). */
	const u64 hold = dd_group_seek(meta, cursor, dd_group_of(first)) ? 0 :
			 still_hold(meta, cursor->directory, first, count);
	unsigned int i;

	memset(fingerprints, 0, count * sizeof(*fingerprints));
	if (!hold)
		return;
	if (!cursor->nowait && !is_cached(meta, id_of(first)) && first.n >= DD_FINGERPRINT_SLOTS &&
	    is_cached(meta, id_of(dd_physical(first.n - DD_FINGERPRINT_SLOTS))))
		read_ahead(meta, cursor->directory, id_of(first));
	if (dd_fingerprint_seek(meta, cursor, first))
		return;
	mutex_lock(&cursor->table->lock);
	for (i = 0; i < count; i++)
		if (hold & BIT_ULL(i))
			fingerprints[i] = dd_fingerprint_get(cursor->table->data, slot + i);
	mutex_unlock(&cursor->table->lock);
}

int dd_fingerprint_check(struct dd_meta *meta, struct dd_cursor *cursor, struct dd_buffer *buffer)
{
	bool trusted;
	u64 stored;

	if (dd_is_packed(buffer->source.n))
		return 0;
	if (dd_damage_of(&meta->damage, buffer->source) == DD_FLAW_DIFFERS)
		return -EIO;
	stored = dd_fingerprint_read(meta, cursor, buffer->source, &trusted);
	if (!stored || !trusted)
		return 0;
	if (!buffer->hashed && dd_buffer_hash(meta->base, buffer))
		return -EIO;
	if (dd_buffer_matches(buffer, stored))
		return 0;
	dd_count(meta->base, DD_STAT_CHECK_FAILURES, 1);
	dd_damage_set(meta, buffer->source, DD_FLAW_DIFFERS);
	return -EIO;
}

static void set_fingerprint(struct dd_meta *meta, struct dd_page *page, dd_physical_t block, u64 fingerprint)
{
	const unsigned int slot = block.n % DD_FINGERPRINT_SLOTS;

	meta->listener->fingerprint_changed(meta, block, dd_fingerprint_get(page->data, slot),
					    fingerprint);
	dd_fingerprint_set(page->data, slot, fingerprint);
}

/* Makes the locked page trusted, without what has lapsed. A bad block's may yet show it sound. */
static void trust_again(struct dd_meta *meta, struct dd_page *directory, struct dd_page *page)
{
	const u64 group = page->id.index / 64, first = page->id.index * DD_FINGERPRINT_SLOTS;
	struct dd_descriptor *desc = dd_descriptor_in(directory->data, group);
	DECLARE_BITMAP(lapsed, DD_FINGERPRINT_SLOTS) = {};
	unsigned int slot;

	lockdep_assert_held(&page->lock);
	mutex_lock(&directory->lock);
	if (desc->fingerprints_stale & bit_of(page->id)) {
		raw_write_seqcount_begin(&directory->dir.trust);
		smp_mb(); /* see lapse_in_stale_page() */
		desc->fingerprints_stale &= ~bit_of(page->id);
		dd_group_mark(meta, directory, group, DD_GROUP_WRITING);
		dd_lapses_of(&meta->lapses, page->id.index, lapsed);
		dd_lapses_forget(&meta->lapses, page->id.index);
		raw_write_seqcount_end(&directory->dir.trust);
	}
	mutex_unlock(&directory->lock);

	for_each_set_bit(slot, lapsed, DD_FINGERPRINT_SLOTS)
		if (dd_damage_of(&meta->damage, dd_physical(first + slot)) != DD_FLAW_DIFFERS)
			set_fingerprint(meta, page, dd_physical(first + slot), 0);
	if (page->is_replacement || !bitmap_empty(lapsed, DD_FINGERPRINT_SLOTS))
		dd_page_dirty(meta, page, DD_DIRTY_TABLES);
}

/* With the page locked: tells the directory that these of its slots are about to hold. */
static int announce(struct dd_meta *meta, struct dd_page *directory, dd_physical_t first,
		    unsigned int count)
{
	const struct dd_page_id id = id_of(first);
	const u64 group = id.index / 64;
	struct dd_descriptor *desc = dd_descriptor_in(directory->data, group);
	int err = 0;

	/* A guarded group with a trusted page is marked. If the page goes stale now, they hold too. */
	if (is_guarded(directory, group) && data_race(is_trusted(desc, id)))
		return 0;
	mutex_lock(&directory->lock);
	if (desc->fingerprints_stale & bit_of(id)) {
		while (count--)
			dd_lapse_set(&meta->lapses, id.index, first.n % DD_FINGERPRINT_SLOTS + count,
				     false);
	} else {
		dd_group_mark(meta, directory, group, DD_GROUP_WRITING);
		note_if_guarded(directory, group);
	}
	if (!(desc->fingerprints_written & bit_of(id))) {
		desc->fingerprints_written |= bit_of(id);
		err = dd_group_account(meta, directory, group, (struct dd_delta){ .tables = 1 });
	}
	mutex_unlock(&directory->lock);
	return err;
}

static int store(struct dd_meta *meta, struct dd_cursor *cursor, dd_physical_t first,
		 const u64 *fingerprints, unsigned int count, bool renew)
{
	struct dd_page *page = cursor->table;
	unsigned int i;
	int err;

	mutex_lock(&page->lock);
	if (renew)
		trust_again(meta, cursor->directory, page);
	err = announce(meta, cursor->directory, first, count);
	for (i = 0; i < count; i++)
		set_fingerprint(meta, page, dd_physical_add(first, i), fingerprints[i]);
	dd_page_dirty(meta, page, DD_DIRTY_TABLES);
	mutex_unlock(&page->lock);
	return err;
}

/* Returns 1 with the cursor at the block's page, 0 if that is not worth it, or -EAGAIN. */
static int reach_page(struct dd_meta *meta, struct dd_cursor *cursor, dd_physical_t block, bool cheap)
{
	const bool nowait = cursor->nowait;
	bool cached;

	cursor->nowait = true;
	cached = !dd_fingerprint_seek(meta, cursor, block);
	cursor->nowait = nowait;
	if (cached && data_race(cursor->table->is_dirty))
		return 1;
	if (!cheap && !can_afford_page(meta))
		return 0;
	/* One write can dirty a page for each block. */
	if (dd_commit_make_room(meta, cursor) || (!cached && nowait))
		return -EAGAIN;
	if (!cheap)
		afford(meta);
	return !dd_fingerprint_seek(meta, cursor, block);
}

int dd_fingerprints_record(struct dd_meta *meta, struct dd_cursor *cursor, dd_physical_t first,
			   const u64 *fingerprints, unsigned int count, bool cheap)
{
	const struct dd_page_id id = id_of(first);
	int result = dd_group_seek(meta, cursor, id.index / 64);

	if (result)
		return result;
	if ((!cheap || !*fingerprints) && lapse_in_stale_page(meta, cursor->directory, first, count))
		return 0;
	result = 1;
	/* Only a trusted page needs to be told that it does not know. */
	if (!*fingerprints) {
		const struct dd_descriptor desc = dd_group_descriptor(cursor->directory, id.index / 64);

		result = is_trusted(&desc, id);
	}
	result = result ? reach_page(meta, cursor, first, cheap) : 0;
	if (!result)
		let_lapse(meta, cursor->directory, first, count);
	if (result <= 0)
		return result;
	if (atomic_read(&meta->fingerprint_credit) < MOST_SAVED)
		atomic_add(count, &meta->fingerprint_credit);
	return store(meta, cursor, first, fingerprints, count, false);
}

void dd_fingerprint_renew(struct dd_meta *meta, struct dd_cursor *cursor, dd_physical_t block,
			  u64 fingerprint)
{
	dd_commit_throttle_pages(meta);
	if (dd_group_seek(meta, cursor, dd_group_of(block)))
		return;
	/* A damaged page is replaced at the next attempt, once it is stale. */
	if (dd_fingerprint_seek(meta, cursor, block))
		let_lapse(meta, cursor->directory, block, 1);
	else
		store(meta, cursor, block, &fingerprint, 1, true);
}

void dd_fingerprints_settle(struct dd_meta *meta)
{
	const unsigned long deadline = jiffies + SETTLE_TIME;
	struct dd_cursor cursor = {};
	unsigned long page;

	for (page = 0; dd_lapses_next(&meta->lapses, &page); page++) {
		atomic_t *cohort;

		if (!dd_is_writable(meta->base) || time_after(jiffies, deadline))
			break;
		dd_commit_throttle_pages(meta);
		cohort = dd_cohort_enter(meta);
		if (!dd_fingerprint_seek(meta, &cursor, dd_physical(page * DD_FINGERPRINT_SLOTS))) {
			mutex_lock(&cursor.table->lock);
			trust_again(meta, cursor.directory, cursor.table);
			mutex_unlock(&cursor.table->lock);
		}
		dd_cohort_leave(cohort);
		cond_resched();
	}
	dd_cursor_release(meta, &cursor);
}
