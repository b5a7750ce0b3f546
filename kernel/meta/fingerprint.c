// SPDX-License-Identifier: GPL-2.0-or-later
#include "volume.h"

/* Each block recorded earns 1. A page write or a mark for a scattered overwrite has a price. */
#define PRICE		64
#define REFILL		(32 * PRICE)
#define MOST_SAVED	(64 * PRICE)
/* A suspend waits this long, at most, for stale pages to be read. */
#define SETTLE_TIME	(5 * HZ)

void dd_fingerprints_refill(struct dd_volume *vol)
{
	if (atomic_read(&vol->fingerprint_credit) < REFILL)
		atomic_set(&vol->fingerprint_credit, REFILL);
}

/* Races only blur the allowance. */
static bool afford(struct dd_volume *vol)
{
	if (atomic_read(&vol->fingerprint_credit) < PRICE)
		return false;
	atomic_sub(PRICE, &vol->fingerprint_credit);
	return true;
}

/* A dirty page cannot be evicted, so these would crowd out the map and the counts. */
static bool afford_page(struct dd_volume *vol)
{
	return atomic_long_read(&vol->cache.dirty_pages) < READ_ONCE(vol->cache.limit) / 4 &&
	       afford(vol);
}

static struct dd_page_id id_of(u64 block)
{
	const u64 page = block / DD_FINGERPRINT_SLOTS;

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
static void give_up_pages(struct dd_volume *vol, struct dd_descriptor *desc, u64 group, __le64 pages)
{
	u64 left = le64_to_cpu(pages & desc->fingerprints_written & ~desc->fingerprints_stale);

	desc->fingerprints_stale |= cpu_to_le64(left);
	for (; left; left &= left - 1)
		dd_lapses_follow(&vol->lapses, dd_table_index(group, __ffs64(left)));
}

int dd_fingerprint_guard(struct dd_volume *vol, struct dd_cursor *cursor, u64 block, bool cheap)
{
	const struct dd_page_id id = id_of(block);
	const u64 group = id.index / 64;
	int result = dd_group_seek(vol, cursor, group);
	struct dd_page *directory = cursor->directory;
	struct dd_descriptor *desc;

	if (result)
		return result;
	desc = dd_descriptor_in(directory->data, group);

	mutex_lock(&directory->lock);
	if (desc->flags & cpu_to_le32(DD_GROUP_WRITING) ||
	    (is_trusted(desc, id) && (cheap || afford(vol)))) {
		dd_group_mark(vol, directory, group, DD_GROUP_WRITING);
	} else if (is_trusted(desc, id)) {
		give_up_pages(vol, desc, group, desc->fingerprints_written);
		dd_group_unsync(vol, directory, group);
	}
	result = (desc->fingerprints_written & bit_of(id)) && !dd_group_is_synced(directory, group);
	mutex_unlock(&directory->lock);
	return result;
}

/* The block's stored fingerprint no longer holds. */
static void let_lapse(struct dd_volume *vol, struct dd_page *directory, u64 block)
{
	const struct dd_page_id id = id_of(block);
	struct dd_descriptor *desc = dd_descriptor_in(directory->data, id.index / 64);

	mutex_lock(&directory->lock);
	if (is_trusted(desc, id)) {
		/* The mark stands in for the bit until the group closes, which writes both. */
		dd_group_mark(vol, directory, id.index / 64, DD_GROUP_WRITING);
		give_up_pages(vol, desc, id.index / 64, bit_of(id));
	}
	dd_lapse_set(&vol->lapses, id.index, block % DD_FINGERPRINT_SLOTS, true);
	mutex_unlock(&directory->lock);
}

static int fill_fingerprints(struct dd_volume *vol, struct dd_page *page, void *context)
{
	const struct dd_descriptor desc = dd_group_descriptor(context, page->id.index / 64);

	if (desc.fingerprints_written & bit_of(page->id)) {
		int err = dd_page_read(vol, page);

		if (err || !dd_page_bad_sectors(page->data, vol->seed, page->block, page->id))
			return err;
		/* A crash may leave a stale page unsound. Any other is damaged, and left to check. */
		if (is_trusted(&desc, page->id)) {
			DMERR_LIMIT("%s: the fingerprints in block %llu of %pg are damaged",
				    vol->name, page->block, vol->metadata);
			return -EIO;
		}
		page->is_replacement = true;
	}
	memset(page->data, 0, DD_BLOCK_SIZE);
	return 0;
}

static bool is_dirty(struct dd_volume *vol, struct dd_page_id id)
{
	struct dd_page *page = dd_page_peek(vol, id);
	const bool dirty = page && data_race(page->is_dirty);

	dd_page_put(vol, page);
	return dirty;
}

int dd_fingerprint_seek(struct dd_volume *vol, struct dd_cursor *cursor, u64 block)
{
	return dd_group_seek(vol, cursor, block / DD_GROUP_BLOCKS) ?:
	       dd_cursor_table(vol, cursor, id_of(block), fill_fingerprints);
}

/* Whether what is stored for the block is more than a hint. */
static bool still_holds(struct dd_volume *vol, struct dd_page *directory, u64 block)
{
	const struct dd_page_id id = id_of(block);
	const struct dd_descriptor *desc = dd_descriptor_in(directory->data, id.index / 64);
	/* Writes that were in flight when writing ended have recorded nothing. */
	const bool ended = READ_ONCE(vol->mode) >= DD_MODE_RO;
	bool holds;

	mutex_lock(&directory->lock);
	if (is_trusted(desc, id))
		holds = !ended || !(desc->flags & cpu_to_le32(DD_GROUP_WRITING));
	else
		holds = !ended && !dd_has_lapsed(&vol->lapses, id.index, block % DD_FINGERPRINT_SLOTS);
	mutex_unlock(&directory->lock);
	return holds;
}

u64 dd_fingerprint_read(struct dd_volume *vol, struct dd_cursor *cursor, u64 block, bool *trusted)
{
	u64 fingerprint;

	/* In this order: what has lapsed is erased when its page becomes trusted. */
	*trusted = !dd_group_seek(vol, cursor, block / DD_GROUP_BLOCKS) &&
		   still_holds(vol, cursor->directory, block);
	if (dd_fingerprint_seek(vol, cursor, block))
		return 0;
	mutex_lock(&cursor->table->lock);
	fingerprint = dd_fingerprint_get(cursor->table->data, block % DD_FINGERPRINT_SLOTS);
	mutex_unlock(&cursor->table->lock);
	return fingerprint;
}

static void set_slot(struct dd_volume *vol, struct dd_page *page, u64 block, u64 fingerprint)
{
	const unsigned int slot = block % DD_FINGERPRINT_SLOTS;

	dd_sample_replace(vol, block, dd_fingerprint_get(page->data, slot), fingerprint);
	dd_fingerprint_set(page->data, slot, fingerprint);
}

/* Makes the locked page trusted, without what has lapsed. A bad block's may yet show it sound. */
static void trust_again(struct dd_volume *vol, struct dd_page *directory, struct dd_page *page)
{
	const u64 group = page->id.index / 64, first = page->id.index * DD_FINGERPRINT_SLOTS;
	struct dd_descriptor *desc = dd_descriptor_in(directory->data, group);
	DECLARE_BITMAP(lapsed, DD_FINGERPRINT_SLOTS) = {};
	unsigned int slot;

	mutex_lock(&directory->lock);
	if (desc->fingerprints_stale & bit_of(page->id)) {
		desc->fingerprints_stale &= ~bit_of(page->id);
		dd_group_mark(vol, directory, group, DD_GROUP_WRITING);
		dd_lapses_of(&vol->lapses, page->id.index, lapsed);
		dd_lapses_forget(&vol->lapses, page->id.index);
	}
	mutex_unlock(&directory->lock);

	for_each_set_bit(slot, lapsed, DD_FINGERPRINT_SLOTS)
		if (dd_damage_of(&vol->damage, first + slot) != DD_FLAW_DIFFERS)
			set_slot(vol, page, first + slot, 0);
	if (page->is_replacement || !bitmap_empty(lapsed, DD_FINGERPRINT_SLOTS))
		dd_page_dirty(vol, page, DD_DIRTY_TABLES);
}

static int store(struct dd_volume *vol, struct dd_cursor *cursor, u64 block, u64 fingerprint,
		 bool renew)
{
	struct dd_page *directory = cursor->directory, *page = cursor->table;
	const u64 group = page->id.index / 64;
	struct dd_descriptor *desc = dd_descriptor_in(directory->data, group);
	const __le64 bit = bit_of(page->id);
	int err = 0;

	mutex_lock(&page->lock);
	if (renew)
		trust_again(vol, directory, page);
	mutex_lock(&directory->lock);
	if (desc->fingerprints_stale & bit)
		dd_lapse_set(&vol->lapses, page->id.index, block % DD_FINGERPRINT_SLOTS, false);
	else
		dd_group_mark(vol, directory, group, DD_GROUP_WRITING);
	if (!(desc->fingerprints_written & bit)) {
		desc->fingerprints_written |= bit;
		err = dd_group_account(vol, directory, group, (struct dd_delta){ .tables = 1 });
	}
	mutex_unlock(&directory->lock);

	set_slot(vol, page, block, fingerprint);
	dd_page_dirty(vol, page, DD_DIRTY_TABLES);
	mutex_unlock(&page->lock);
	return err;
}

int dd_fingerprint_record(struct dd_volume *vol, struct dd_cursor *cursor, u64 block,
			  u64 fingerprint, bool cheap)
{
	const struct dd_page_id id = id_of(block);
	int err = dd_group_seek(vol, cursor, id.index / 64);

	if (err)
		return err;
	/* Only a trusted page needs to be told that it does not know. */
	if (!fingerprint) {
		const struct dd_descriptor desc = dd_group_descriptor(cursor->directory, id.index / 64);

		if (!is_trusted(&desc, id)) {
			let_lapse(vol, cursor->directory, block);
			return 0;
		}
	}
	/* One write can dirty a page for each block. */
	dd_commit_throttle_pages(vol);
	if (!(cheap || is_dirty(vol, id) || afford_page(vol)) ||
	    dd_fingerprint_seek(vol, cursor, block)) {
		let_lapse(vol, cursor->directory, block);
		return 0;
	}
	if (atomic_read(&vol->fingerprint_credit) < MOST_SAVED)
		atomic_inc(&vol->fingerprint_credit);
	return store(vol, cursor, block, fingerprint, false);
}

void dd_fingerprint_renew(struct dd_volume *vol, struct dd_cursor *cursor, u64 block,
			  u64 fingerprint)
{
	dd_commit_throttle_pages(vol);
	if (dd_group_seek(vol, cursor, block / DD_GROUP_BLOCKS))
		return;
	/* A damaged page is replaced at the next attempt, once it is stale. */
	if (dd_fingerprint_seek(vol, cursor, block))
		let_lapse(vol, cursor->directory, block);
	else
		store(vol, cursor, block, fingerprint, true);
}

void dd_fingerprints_settle(struct dd_volume *vol)
{
	const unsigned long deadline = jiffies + SETTLE_TIME;
	struct dd_cursor cursor = {};
	unsigned long page;

	for (page = 0; dd_lapses_next(&vol->lapses, &page); page++) {
		unsigned int cohort;

		if (!dd_is_writable(vol) || time_after(jiffies, deadline))
			break;
		dd_commit_throttle_pages(vol);
		cohort = dd_cohort_enter(vol);
		if (!dd_fingerprint_seek(vol, &cursor, page * DD_FINGERPRINT_SLOTS)) {
			mutex_lock(&cursor.table->lock);
			trust_again(vol, cursor.directory, cursor.table);
			mutex_unlock(&cursor.table->lock);
		}
		dd_cohort_leave(vol, cohort);
		cond_resched();
	}
	dd_cursor_release(vol, &cursor);
}
