// SPDX-License-Identifier: GPL-2.0-or-later
#include <linux/hash.h>

#include "base/buffer.h"
#include "base/mode.h"
#include "meta/condense.h"
#include "meta/damage.h"
#include "meta/refcount.h"
#include "meta/salvage.h"

/* Links stop short of the limit by more than all the blocks in flight can add by repeating. */
#define LINK_LIMIT (DD_COUNT_MAX - 4 * DD_MOST_ADMITTED)

void dd_refs_init(struct dd_meta *meta)
{
	unsigned int i;

	for (i = 0; i < DD_SHARING_LOCKS; i++)
		mutex_init(&meta->sharing_locks[i]);
}

/* Blocks that one scrub reads have the same. */
static struct mutex *sharing_lock(struct dd_meta *meta, dd_physical_t block)
{
	return &meta->sharing_locks[hash_64(block.n / DD_COMPARE_BLOCKS, ilog2(DD_SHARING_LOCKS))];
}

static struct dd_page_id counts_id(struct dd_place place)
{
	return (struct dd_page_id){
		dd_table_index(place.group, place.slot / DD_COUNT_SLOTS), DD_KIND_COUNTS, 0
	};
}

static u64 page_bit(const struct dd_page *counts)
{
	return BIT_ULL(counts->id.index % 64);
}

static int fill_counts(struct dd_meta *meta, struct dd_page *page, void *context)
{
	const u64 written =
		le64_to_cpu(dd_group_descriptor(context, page->id.index / 64).counts_written);

	if (written & page_bit(page))
		return dd_counts_read(meta, page);
	memset(page->data, 0, DD_BLOCK_SIZE);
	return 0;
}

int dd_ref_seek(struct dd_meta *meta, struct dd_cursor *cursor, struct dd_place place)
{
	return dd_group_seek(meta, cursor, place.group) ?:
	       dd_cursor_table(meta, cursor, counts_id(place), fill_counts);
}

static struct dd_place data_place(struct dd_meta *meta, dd_physical_t block)
{
	return dd_place_of(&meta->base->geo, block.n, DD_USE_DATA);
}

void dd_ref_fetch(struct dd_meta *meta, struct dd_fetch *fetch, dd_physical_t block)
{
	const struct dd_place place = data_place(meta, block);
	const struct dd_page_id id = counts_id(place);
	struct dd_cursor cursor = { .nowait = true };

	if (!dd_group_seek(meta, &cursor, place.group) && !dd_group_is_suspect(&cursor, place.group) &&
	    le64_to_cpu(dd_group_descriptor(cursor.directory, place.group).counts_written) &
	    BIT_ULL(id.index % 64)) {
		struct dd_page *page = dd_fetch_add(meta, fetch, id);

		if (page)
			page->block = dd_table_block(&meta->base->geo, id);
	}
	dd_cursor_release(meta, &cursor);
}

/* Points the cursor at a block's count page, or gives -EBUSY for a suspect group. */
static int seek_count(struct dd_meta *meta, struct dd_cursor *cursor, dd_physical_t block)
{
	const struct dd_place place = data_place(meta, block);
	const int err = dd_group_seek(meta, cursor, place.group);

	if (err)
		return err;
	return dd_group_is_suspect(cursor, place.group) ? -EBUSY : dd_ref_seek(meta, cursor, place);
}

static u32 count_of(struct dd_cursor *cursor, dd_physical_t block)
{
	lockdep_assert_held(&cursor->table->lock);
	return dd_count_get(cursor->table->data, block.n % DD_COUNT_SLOTS);
}

/* Returns a block's count with its page locked, or an error. */
static int lock_any_count(struct dd_meta *meta, struct dd_cursor *cursor, dd_physical_t block)
{
	const int err = seek_count(meta, cursor, block);

	if (err)
		return err;
	mutex_lock(&cursor->table->lock);
	return count_of(cursor, block);
}

/* How many blocks of a tail follow this one, up to @most. */
static unsigned int tail_length(struct dd_cursor *cursor, dd_physical_t block, unsigned int most)
{
	unsigned int length = 0;

	while (length < most && ++block.n % DD_COUNT_SLOTS && dd_count_is_tail(count_of(cursor, block)))
		length++;
	return length;
}

/* Whether a block, whose home has this count, is in use as what its address says. */
static bool is_counted_as(struct dd_cursor *cursor, dd_physical_t block, u32 count)
{
	if (!count || count > DD_COUNT_MAX)
		return false;
	if (!dd_is_packed(block.n))
		return !tail_length(cursor, block, 1);
	return tail_length(cursor, dd_home_of(block), DD_PACK_MAX_LENGTH) + 1 == dd_pack_length(block.n);
}

/* As lock_any_count(), for a plain or a packed block that the caller knows to be referenced. */
static int lock_count(struct dd_meta *meta, struct dd_cursor *cursor, dd_physical_t block)
{
	const int count = lock_any_count(meta, cursor, dd_home_of(block));

	if (count < 0 || is_counted_as(cursor, block, count))
		return count;
	mutex_unlock(&cursor->table->lock);
	return dd_damaged(meta->base, cursor->table->block, "A mapped block is not counted as data");
}

/* Records a change to the locked count page in its group's descriptor. */
static int account(struct dd_meta *meta, struct dd_cursor *cursor, struct dd_delta delta,
		   bool allocates)
{
	struct dd_page *directory = cursor->directory, *counts = cursor->table;
	const u64 group = counts->id.index / 64;
	struct dd_descriptor *desc = dd_descriptor_in(directory->data, group);
	int err;

	lockdep_assert_held(&cursor->table->lock);
	mutex_lock(&directory->lock);
	if (allocates && dd_group_grant(meta, directory, group) != DD_GRANT_OWN) {
		mutex_unlock(&directory->lock);
		return -ESTALE;
	}
	delta.tables = !(le64_to_cpu(desc->counts_written) & page_bit(counts));
	desc->counts_written |= cpu_to_le64(page_bit(counts));
	err = dd_group_account(meta, directory, group, delta);
	mutex_unlock(&directory->lock);
	dd_page_dirty(meta, counts, DD_DIRTY_TABLES);
	return err;
}

static void set_counts(struct dd_cursor *cursor, dd_physical_t first, unsigned int blocks, u32 count)
{
	while (blocks--)
		dd_count_set(cursor->table->data, first.n++ % DD_COUNT_SLOTS, count);
}

static int change_pack_count(struct dd_meta *meta, struct dd_cursor *cursor, dd_physical_t block,
			     u32 from, u32 to)
{
	const dd_physical_t head = dd_home_of(block);
	const u32 tail = count_of(cursor, dd_physical_add(head, 1));
	const int freed = to ? 0 : dd_pack_length(block.n);

	set_counts(cursor, head, freed ?: 1, to);
	return account(meta, cursor, (struct dd_delta){
		.data = -freed, .references = to - from, .pack_blocks = -freed,
		.packed_blocks = dd_pack_holds(to, tail) - dd_pack_holds(from, tail)
	}, false);
}

static int add_reference(struct dd_meta *meta, struct dd_cursor *cursor, dd_physical_t block,
			 u32 count)
{
	if (dd_is_packed(block.n))
		return change_pack_count(meta, cursor, block, count, count + 1);
	dd_count_set(cursor->table->data, block.n % DD_COUNT_SLOTS, count + 1);
	return account(meta, cursor, (struct dd_delta){ .data = !count, .references = 1 }, false);
}

int dd_ref_link(struct dd_meta *meta, struct dd_cursor *cursor, dd_physical_t block,
		const u8 *digest)
{
	const dd_physical_t home = dd_home_of(block);
	int result = dd_group_open(meta, cursor, dd_group_of(home)) ?: seek_count(meta, cursor, home);
	u32 count;

	if (result)
		return result;
	mutex_lock(sharing_lock(meta, home));
	mutex_lock(&cursor->table->lock);
	count = count_of(cursor, home);
	/* The index knows only plain blocks that are in use. */
	if (!digest && dd_is_in_flight(&meta->inflight, home))
		result = -EBUSY;
	else if (count && count < LINK_LIMIT &&
		 (digest ? meta->listener->confirms(meta, block, digest) :
			   is_counted_as(cursor, block, count)))
		result = add_reference(meta, cursor, block, count) ?: 1;
	mutex_unlock(&cursor->table->lock);
	mutex_unlock(sharing_lock(meta, home));
	return result;
}

int dd_ref_repeat(struct dd_meta *meta, struct dd_cursor *cursor, dd_physical_t block)
{
	int result = dd_group_open(meta, cursor, dd_group_of(dd_home_of(block))) ?:
		     lock_count(meta, cursor, block);

	if (result < 0)
		return result;
	result = add_reference(meta, cursor, block, result);
	mutex_unlock(&cursor->table->lock);
	return result;
}

int dd_ref_hold(struct dd_meta *meta, struct dd_cursor *cursor, dd_physical_t block)
{
	int result = dd_group_open(meta, cursor, data_place(meta, block).group) ?:
		     lock_any_count(meta, cursor, block);

	if (result < 0)
		return result;
	result = result < DD_COUNT_MAX ? add_reference(meta, cursor, block, result) : -EIO;
	mutex_unlock(&cursor->table->lock);
	return result;
}

/* With the count page locked, which it is again on return unless that is -EAGAIN. */
static int await_scrub(struct dd_meta *meta, struct dd_cursor *cursor, dd_physical_t first,
		       unsigned int count)
{
	lockdep_assert_held(&cursor->table->lock);
	while (dd_inflight_is_barred(&meta->inflight, first, count)) {
		mutex_unlock(&cursor->table->lock);
		if (cursor->nowait)
			return -EAGAIN;
		dd_inflight_await(&meta->inflight, first, count);
		mutex_lock(&cursor->table->lock);
	}
	return 0;
}

int dd_ref_isolate(struct dd_meta *meta, struct dd_cursor *cursor, dd_physical_t block)
{
	const int count = lock_count(meta, cursor, block);

	if (count < 0)
		return count == -EBUSY ? 0 : count;
	if (count == 1)
		meta->listener->forget(meta, block);
	mutex_unlock(&cursor->table->lock);
	return count == 1;
}

/* Under the block's sharing lock. Gives -ENODATA if the cursor needs the count page to tell. */
static int is_shared(struct dd_meta *meta, struct dd_cursor *cursor, dd_physical_t block)
{
	const struct dd_page_id id = counts_id(data_place(meta, block));
	struct dd_page *counts = cursor->table;
	int count;

	if (!dd_group_may_share(cursor, dd_group_of(block)))
		return 0;
	if (!counts || counts->id.kind != id.kind || counts->id.index != id.index)
		return dd_summary_is_shared(meta, id, block);

	count = lock_count(meta, cursor, block);
	if (count < 0)
		return count;
	if (!counts->condensed && dd_page_condense(meta, counts, true))
		dd_page_spend(counts);
	mutex_unlock(&counts->lock);
	return count > 1;
}

/* Returns what dd_ref_seize() does, or -ENODATA, or -EBUSY while the scrub is reading the blocks. */
static int try_seize(struct dd_meta *meta, struct dd_cursor *cursor, dd_physical_t first,
		     unsigned int most, struct dd_flight *run)
{
	int shared = 0, count = 0;

	mutex_lock(sharing_lock(meta, first));
	while (count < most && !(shared = is_shared(meta, cursor, dd_physical_add(first, count))))
		count++;
	if (count && dd_inflight_is_barred(&meta->inflight, first, count)) {
		count = 0;
		shared = -EBUSY;
	}
	if (count)
		dd_inflight_add(&meta->inflight, run, first, count);
	for (most = 0; most < count; most++)
		meta->listener->forget(meta, dd_physical_add(first, most));
	mutex_unlock(sharing_lock(meta, first));
	return count ?: min(shared, 0);
}

int dd_ref_seize(struct dd_meta *meta, struct dd_cursor *cursor, dd_physical_t first,
		 unsigned int most, struct dd_flight *run)
{
	int result = dd_group_seek(meta, cursor, dd_group_of(first));

	/* Its hold makes a foreign block shared, but a repair may have lost that. */
	if (result || dd_group_is_suspect(cursor, dd_group_of(first)) ||
	    dd_block_is_foreign(meta, cursor, first))
		return result;
	most = min_t(u64, most, DD_COMPARE_BLOCKS - first.n % DD_COMPARE_BLOCKS);
	for (;;) {
		result = try_seize(meta, cursor, first, most, run);
		if (result == -EBUSY && cursor->nowait)
			return -EAGAIN;
		if (result == -EBUSY) {
			dd_inflight_await(&meta->inflight, first, 1);
			continue;
		}
		if (result != -ENODATA)
			return result;
		if (!cursor->nowait)
			dd_summary_missed(meta, counts_id(data_place(meta, first)));
		result = dd_ref_seek(meta, cursor, data_place(meta, first));
		if (result)
			return result == -EBUSY ? 0 : result;
	}
}

/* Under the lock of their count page: how many blocks come before any that is being discarded. */
static unsigned int before_discards(const struct dd_passdown *passdown, u64 first, unsigned int most)
{
	u64 busy;

	if (first >= READ_ONCE(passdown->busy_end))
		return most;
	busy = READ_ONCE(passdown->busy_first);
	return min_t(u64, most, busy - min(busy, first));
}

unsigned int dd_free_slots(struct dd_meta *meta, struct dd_page *counts, struct dd_place place,
			   unsigned int most)
{
	const u64 first = dd_block_at(&meta->base->geo, place.group, place.slot);
	const unsigned int slot = place.slot % DD_COUNT_SLOTS;
	unsigned int length = 0;

	lockdep_assert_held(&counts->lock);
	most = min(most, DD_COUNT_SLOTS - slot);
	if (first <= DD_BACKUP_SUPER_BLOCK)
		most = min_t(u64, most, DD_BACKUP_SUPER_BLOCK - first);
	if (place.slot < DD_GROUP_BLOCKS)
		most = before_discards(&meta->passdown, first, most);
	while (length < most && !dd_count_get(counts->data, slot + length))
		length++;
	return length;
}

int dd_ref_take(struct dd_meta *meta, struct dd_cursor *cursor, struct dd_place place,
		unsigned int most, struct dd_flight *run)
{
	const u64 first = dd_block_at(&meta->base->geo, place.group, place.slot);
	int err = dd_group_open(meta, cursor, place.group) ?: dd_ref_seek(meta, cursor, place);
	struct dd_delta delta = {};
	int taken, i;

	if (err)
		return err == -EBUSY ? 0 : err;
	most = min(most, DD_COUNT_SLOTS - place.slot % DD_COUNT_SLOTS);

	mutex_lock(&cursor->table->lock);
	if (run && await_scrub(meta, cursor, dd_physical(first), most))
		return -EAGAIN;
	taken = dd_free_slots(meta, cursor->table, place, most);
	place.slot += taken;
	if (!run)
		delta.tree = taken;
	else
		delta.data = delta.references = taken;
	if (taken)
		err = account(meta, cursor, delta, run);
	for (i = 1; !err && i <= taken; i++)
		dd_count_set(cursor->table->data, (place.slot - i) % DD_COUNT_SLOTS,
			     run ? 1 : DD_COUNT_TREE);
	if (!err && taken && run)
		dd_inflight_add(&meta->inflight, run, dd_physical(first), taken);
	mutex_unlock(&cursor->table->lock);
	return err ?: taken;
}

int dd_ref_take_pack(struct dd_meta *meta, struct dd_cursor *cursor, struct dd_place place,
		     const struct dd_pack_shape *shape, struct dd_flight *run)
{
	const dd_physical_t head = dd_physical(dd_block_at(&meta->base->geo, place.group, place.slot));
	const u32 tail = DD_COUNT_TAIL + shape->places - 1;
	int result = dd_group_open(meta, cursor, place.group) ?: dd_ref_seek(meta, cursor, place);

	if (result)
		return result == -EBUSY ? 0 : result;
	mutex_lock(&cursor->table->lock);
	if (await_scrub(meta, cursor, head, shape->length))
		return -EAGAIN;
	if (dd_free_slots(meta, cursor->table, place, shape->length) == shape->length)
		result = account(meta, cursor, (struct dd_delta){
			.data = shape->length, .references = shape->references,
			.pack_blocks = shape->length,
			.packed_blocks = dd_pack_holds(shape->references, tail)
		}, true) ?: 1;
	if (result > 0) {
		set_counts(cursor, head, 1, shape->references);
		set_counts(cursor, dd_physical_add(head, 1), shape->length - 1, tail);
		dd_inflight_add(&meta->inflight, run, head, shape->length);
	}
	mutex_unlock(&cursor->table->lock);
	return result;
}

int dd_ref_put(struct dd_meta *meta, struct dd_cursor *cursor, dd_physical_t block)
{
	const int count = lock_count(meta, cursor, block);
	const bool last = count == 1;
	int err;

	if (count < 0)
		return count;
	if (last) {
		meta->listener->forget(meta, dd_home_of(block));
		dd_damage_set(meta, dd_home_of(block), DD_FLAW_NONE);
	}
	if (dd_is_packed(block.n)) {
		err = change_pack_count(meta, cursor, block, count, count - 1);
	} else {
		dd_count_set(cursor->table->data, block.n % DD_COUNT_SLOTS, count - 1);
		err = account(meta, cursor, (struct dd_delta){ .data = -last, .references = -1 }, false);
	}
	mutex_unlock(&cursor->table->lock);
	return err ?: last;
}

int dd_ref_free_page(struct dd_meta *meta, struct dd_cursor *cursor, u64 block)
{
	const struct dd_place place = dd_place_of(&meta->base->geo, block, DD_USE_TREE);
	const unsigned int slot = place.slot % DD_COUNT_SLOTS;
	int err = dd_ref_seek(meta, cursor, place);

	if (err)
		return err;
	mutex_lock(&cursor->table->lock);
	if (dd_count_get(cursor->table->data, slot) == DD_COUNT_TREE)
		err = account(meta, cursor, (struct dd_delta){ .tree = -1 }, false);
	else
		err = dd_damaged(meta->base, cursor->table->block, "A map page is not counted as one");
	if (!err)
		dd_count_set(cursor->table->data, slot, 0);
	mutex_unlock(&cursor->table->lock);
	return err;
}

int dd_ref_read(struct dd_meta *meta, struct dd_cursor *cursor, dd_physical_t block)
{
	const int count = lock_any_count(meta, cursor, dd_home_of(block));

	if (count < 0)
		return count == -EBUSY ? 0 : count;
	mutex_unlock(&cursor->table->lock);
	return count > DD_COUNT_MAX ? 0 : count;
}

int dd_ref_identify(struct dd_meta *meta, struct dd_cursor *cursor, dd_physical_t *block,
		    unsigned int *places)
{
	int count = lock_any_count(meta, cursor, *block);
	dd_physical_t head = *block;
	unsigned int tail;

	*places = 0;
	if (count < 0)
		return count == -EBUSY ? 0 : count;
	while (dd_count_is_tail(count) && head.n % DD_COUNT_SLOTS) {
		head.n--;
		count = count_of(cursor, head);
	}
	tail = tail_length(cursor, head, DD_PACK_MAX_LENGTH - 1);
	if (tail) {
		block->n = dd_packed_address(head.n, tail + 1, 0);
		*places = count_of(cursor, dd_physical_add(head, 1)) - DD_COUNT_TAIL + 1;
	}
	mutex_unlock(&cursor->table->lock);
	return count > DD_COUNT_MAX ? 0 : count;
}

int dd_ref_bar_writes(struct dd_meta *meta, struct dd_cursor *cursor, dd_physical_t first,
		      u64 *settled)
{
	const int err = seek_count(meta, cursor, first);
	unsigned int i;

	if (err)
		return err;
	mutex_lock(sharing_lock(meta, first));
	mutex_lock(&cursor->table->lock);
	*settled = 0;
	for (i = 0; i < DD_COMPARE_BLOCKS; i++) {
		const u32 count = count_of(cursor, dd_physical_add(first, i));

		if (count && count <= DD_COUNT_MAX &&
		    !dd_is_in_flight(&meta->inflight, dd_physical_add(first, i)))
			*settled |= BIT_ULL(i);
	}
	WRITE_ONCE(meta->inflight.barred, first.n);
	mutex_unlock(&cursor->table->lock);
	mutex_unlock(sharing_lock(meta, first));
	return 0;
}

unsigned int dd_ref_free_run(struct dd_meta *meta, struct dd_cursor *cursor, dd_physical_t first,
			     u64 most)
{
	const struct dd_place place = data_place(meta, first);
	unsigned int length = 0;

	if (!dd_groups_reach(meta, first) || dd_group_seek(meta, cursor, place.group) ||
	    dd_block_is_foreign(meta, cursor, first) || lock_any_count(meta, cursor, first) < 0)
		return 0;
	most = min3(most, DD_COUNT_SLOTS - first.n % DD_COUNT_SLOTS,
		    (u64)dd_group_slots(&meta->base->geo, place.group, DD_USE_DATA).end - place.slot);
	while (length < most && first.n + length != DD_BACKUP_SUPER_BLOCK &&
	       !dd_count_get(cursor->table->data, (first.n + length) % DD_COUNT_SLOTS))
		length++;
	mutex_unlock(&cursor->table->lock);
	return length;
}
