// SPDX-License-Identifier: GPL-2.0-or-later
#include "base/buffer.h"
#include "base/mode.h"
#include "meta/damage.h"
#include "meta/refcount.h"

/* Links stop short of the limit by more than all the blocks in flight can add by repeating. */
#define LINK_LIMIT (DD_COUNT_MAX - 2 * DD_BLOCKS_IN_FLIGHT)

static u64 page_bit(const struct dd_page *counts)
{
	return BIT_ULL(counts->id.index % 64);
}

static int fill_counts(struct dd_meta *meta, struct dd_page *page, void *context)
{
	const u64 written =
		le64_to_cpu(dd_group_descriptor(context, page->id.index / 64).counts_written);

	if (written & page_bit(page))
		return dd_page_read(meta, page);
	memset(page->data, 0, DD_BLOCK_SIZE);
	return 0;
}

int dd_ref_seek(struct dd_meta *meta, struct dd_cursor *cursor, struct dd_place place)
{
	const struct dd_page_id id = {
		dd_table_index(place.group, place.slot / DD_COUNT_SLOTS), DD_KIND_COUNTS, 0
	};

	return dd_group_seek(meta, cursor, place.group) ?:
	       dd_cursor_table(meta, cursor, id, fill_counts);
}

static struct dd_place data_place(struct dd_meta *meta, dd_physical_t block)
{
	return dd_place_of(&meta->base->geo, block.n, DD_USE_DATA);
}

/* Returns a block's count with its page locked, or an error: -EBUSY for a suspect group. */
static int lock_any_count(struct dd_meta *meta, struct dd_cursor *cursor, dd_physical_t block)
{
	const struct dd_place place = data_place(meta, block);
	int err = dd_group_seek(meta, cursor, place.group);

	if (err)
		return err;
	if (dd_group_is_suspect(cursor, place.group))
		return -EBUSY;
	err = dd_ref_seek(meta, cursor, place);
	if (err)
		return err;
	mutex_lock(&cursor->table->lock);
	return dd_count_get(cursor->table->data, block.n % DD_COUNT_SLOTS);
}

/* The same for a block that the caller knows to be referenced. */
static int lock_count(struct dd_meta *meta, struct dd_cursor *cursor, dd_physical_t block)
{
	const int count = lock_any_count(meta, cursor, block);

	if (count && count != DD_COUNT_TREE)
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

static int add_reference(struct dd_meta *meta, struct dd_cursor *cursor, dd_physical_t block,
			 u32 count)
{
	dd_count_set(cursor->table->data, block.n % DD_COUNT_SLOTS, count + 1);
	return account(meta, cursor, (struct dd_delta){ .data = !count, .references = 1 }, false);
}

int dd_ref_link(struct dd_meta *meta, struct dd_cursor *cursor, dd_physical_t block, const u8 *digest)
{
	const int count = dd_group_open(meta, cursor, data_place(meta, block).group) ?:
			  lock_any_count(meta, cursor, block);
	int result = 0;

	if (count < 0)
		return count;
	if (!digest && dd_is_in_flight(&meta->inflight, block))
		result = -EBUSY;
	else if (count && count < LINK_LIMIT &&
		 (!digest || meta->listener->confirms(meta, block, digest)))
		result = add_reference(meta, cursor, block, count) ?: 1;
	mutex_unlock(&cursor->table->lock);
	return result;
}

int dd_ref_repeat(struct dd_meta *meta, struct dd_cursor *cursor, dd_physical_t block)
{
	int result = dd_group_open(meta, cursor, data_place(meta, block).group) ?:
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

static int isolate(struct dd_meta *meta, struct dd_cursor *cursor, dd_physical_t block,
		   struct dd_flight *run)
{
	int count = lock_count(meta, cursor, block);

	if (count == 1 && run)
		count = await_scrub(meta, cursor, block, 1) ?:
			dd_count_get(cursor->table->data, block.n % DD_COUNT_SLOTS);
	if (count < 0)
		return count == -EBUSY ? 0 : count;
	if (count == 1)
		meta->listener->forget(meta, block);
	if (count == 1 && run)
		dd_inflight_add(&meta->inflight, run, block, 1);
	mutex_unlock(&cursor->table->lock);
	return count == 1;
}

int dd_ref_isolate(struct dd_meta *meta, struct dd_cursor *cursor, dd_physical_t block)
{
	return isolate(meta, cursor, block, NULL);
}

int dd_ref_seize(struct dd_meta *meta, struct dd_cursor *cursor, dd_physical_t block,
		 struct dd_flight *run)
{
	const int err = dd_group_seek(meta, cursor, data_place(meta, block).group);

	/* Its hold makes a foreign block shared, but a repair may have lost that. */
	if (err || dd_block_is_foreign(meta, cursor, block))
		return err;
	return isolate(meta, cursor, block, run);
}

/* Under the lock of the block's count page. */
static bool is_being_discarded(const struct dd_passdown *passdown, u64 block)
{
	return block < READ_ONCE(passdown->busy_end) && block >= READ_ONCE(passdown->busy_first);
}

bool dd_slot_is_free(struct dd_meta *meta, struct dd_page *counts, struct dd_place place)
{
	const u64 block = dd_block_at(&meta->base->geo, place.group, place.slot);

	lockdep_assert_held(&counts->lock);
	return !dd_count_get(counts->data, place.slot % DD_COUNT_SLOTS) &&
	       block != DD_BACKUP_SUPER_BLOCK &&
	       (place.slot >= DD_GROUP_BLOCKS || !is_being_discarded(&meta->passdown, block));
}

int dd_ref_take(struct dd_meta *meta, struct dd_cursor *cursor, struct dd_place place,
		unsigned int most, struct dd_flight *run)
{
	const u64 first = dd_block_at(&meta->base->geo, place.group, place.slot);
	int err = dd_group_open(meta, cursor, place.group) ?: dd_ref_seek(meta, cursor, place);
	struct dd_delta delta = {};
	int taken, i;

	if (err)
		return err;
	most = min(most, DD_COUNT_SLOTS - place.slot % DD_COUNT_SLOTS);

	mutex_lock(&cursor->table->lock);
	if (run && await_scrub(meta, cursor, dd_physical(first), most))
		return -EAGAIN;
	for (taken = 0; taken < most && dd_slot_is_free(meta, cursor->table, place); taken++)
		place.slot++;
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

int dd_ref_put(struct dd_meta *meta, struct dd_cursor *cursor, dd_physical_t block)
{
	const int count = lock_count(meta, cursor, block);
	const bool last = count == 1;
	int err;

	if (count < 0)
		return count;
	if (last) {
		meta->listener->forget(meta, block);
		dd_damage_set(meta, block, DD_FLAW_NONE);
	}
	dd_count_set(cursor->table->data, block.n % DD_COUNT_SLOTS, count - 1);
	err = account(meta, cursor, (struct dd_delta){ .data = -last, .references = -1 }, false);
	mutex_unlock(&cursor->table->lock);
	return err ?: last;
}

int dd_ref_read(struct dd_meta *meta, struct dd_cursor *cursor, dd_physical_t block)
{
	const int count = lock_any_count(meta, cursor, block);

	if (count < 0)
		return count == -EBUSY ? 0 : count;
	mutex_unlock(&cursor->table->lock);
	return count == DD_COUNT_TREE ? 0 : count;
}

int dd_ref_bar_writes(struct dd_meta *meta, struct dd_cursor *cursor, dd_physical_t first,
		      u64 *settled)
{
	const int err = lock_any_count(meta, cursor, first);
	unsigned int i;

	if (err < 0)
		return err;
	*settled = 0;
	for (i = 0; i < DD_COMPARE_BLOCKS; i++) {
		const u32 count = dd_count_get(cursor->table->data, (first.n + i) % DD_COUNT_SLOTS);

		if (count && count != DD_COUNT_TREE &&
		    !dd_is_in_flight(&meta->inflight, dd_physical_add(first, i)))
			*settled |= BIT_ULL(i);
	}
	WRITE_ONCE(meta->inflight.barred, first.n);
	mutex_unlock(&cursor->table->lock);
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
