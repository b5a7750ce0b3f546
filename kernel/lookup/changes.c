// SPDX-License-Identifier: GPL-2.0-or-later
#include <linux/random.h>

#include "volume.h"

static u32 *slot_of(struct dd_changes *changes, u64 logical)
{
	return &changes->slots[(logical >> changes->shift) % DD_CHANGE_SLOTS];
}

static void stamp(struct dd_changes *changes, u32 *slot)
{
	u32 seen = READ_ONCE(*slot), generation;

	/* A moment named meanwhile must find either the write or a stamp of its own generation. */
	smp_mb();
	while (seen < (generation = READ_ONCE(changes->generation)))
		if (try_cmpxchg(slot, &seen, generation))
			seen = generation;
}

void dd_changes_note(struct dd_volume *vol, u64 first, u64 end)
{
	/* A write touches two parts at most. */
	stamp(&vol->changes, slot_of(&vol->changes, first));
	stamp(&vol->changes, slot_of(&vol->changes, end - 1));
}

static struct dd_page_id page_id(unsigned int page)
{
	return (struct dd_page_id){ page, DD_KIND_CHANGES, 0 };
}

static bool load_page(struct dd_volume *vol, unsigned int page, void *buffer)
{
	const u64 block = dd_table_block(&vol->geo, page_id(page));
	unsigned int slot;

	if (dd_device_block(vol->metadata, REQ_OP_READ | REQ_META, block, buffer) ||
	    dd_page_bad_sectors(buffer, vol->seed, block, page_id(page)))
		return false;
	for (slot = 0; slot < DD_COUNT_SLOTS; slot++)
		vol->changes.slots[page * DD_COUNT_SLOTS + slot] =
			min(dd_count_get(buffer, slot), vol->changes.generation);
	return true;
}

void dd_changes_rescale(struct dd_volume *vol)
{
	/* At least two slots for each part of the data device's size. */
	const unsigned int shift = max(DD_MAP_SHIFT,
				       order_base_2(vol->geo.data_blocks / (DD_CHANGE_SLOTS / 2)));

	if (shift != vol->changes.shift)
		vol->changes.history = 0;
	vol->changes.shift = shift;
}

void dd_changes_load(struct dd_volume *vol)
{
	const struct dd_super *super = &vol->header.super;
	struct dd_changes *changes = &vol->changes;
	unsigned int page;

	dd_changes_rescale(vol);
	if (!(le64_to_cpu(super->flags) & DD_SUPER_CLEAN) ||
	    le64_to_cpu(super->generation) > DD_COUNT_MAX)
		return;

	changes->history = le64_to_cpu(super->history);
	changes->generation = le64_to_cpu(super->generation);
	dd_commit_lock(vol);
	for (page = 0; changes->history && page < DD_CHANGE_PAGES; page++)
		if (!load_page(vol, page, vol->pageout.buffers[0]))
			changes->history = 0;
	mutex_unlock(&vol->commit.lock);
}

int dd_changes_save(struct dd_volume *vol)
{
	const struct dd_changes *changes = &vol->changes;
	unsigned int page, slot;

	vol->header.super.history = cpu_to_le64(changes->history);
	vol->header.super.generation = cpu_to_le64(changes->generation);
	for (page = 0; changes->history && page < DD_CHANGE_PAGES; page++) {
		void *buffer = memset(dd_pageout_buffer(vol), 0, DD_BLOCK_SIZE);

		for (slot = 0; slot < DD_COUNT_SLOTS; slot++)
			dd_count_set(buffer, slot, changes->slots[page * DD_COUNT_SLOTS + slot]);
		dd_pageout_add(vol, buffer, dd_table_block(&vol->geo, page_id(page)), page_id(page));
	}
	return dd_pageout_sync(vol);
}

void dd_changes_advance(struct dd_volume *vol)
{
	struct dd_changes *changes = &vol->changes;
	unsigned int slot;

	if (changes->generation == DD_COUNT_MAX) {
		changes->history = 0;
		smp_store_mb(changes->generation, 0); /* see stamp() */
		for (slot = 0; slot < DD_CHANGE_SLOTS; slot++)
			WRITE_ONCE(changes->slots[slot], 0);
	}
	while (!changes->history)
		changes->history = get_random_u64() >> 1;
	smp_store_mb(changes->generation, changes->generation + 1); /* see stamp() */
}

bool dd_changed_since(struct dd_volume *vol, u64 history, u64 generation, u64 logical)
{
	struct dd_changes *changes = &vol->changes;

	/* A moment in the future belongs to a later state than this copy of the volume. */
	return !history || history != changes->history || generation > changes->generation ||
	       READ_ONCE(*slot_of(changes, logical)) >= generation;
}
