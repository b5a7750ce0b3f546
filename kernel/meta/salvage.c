// SPDX-License-Identifier: GPL-2.0-or-later
#include "base/device.h"
#include "base/mode.h"
#include "meta/salvage.h"

#define READ_META	(REQ_OP_READ | REQ_META)
#define ALL_SECTORS	(BIT(DD_BLOCK_SECTORS) - 1)
#define SECTOR_SLOTS	(DD_MAP_SLOTS / DD_BLOCK_SECTORS)

static unsigned int bad_sectors(struct dd_meta *meta, struct dd_page *page)
{
	return dd_page_bad_sectors(page->data, meta->base->seed, page->block, page->id);
}

/* Only the medium's own errors count as damage. Any other may pass, and so must lose nothing. */
static int read_in_parts(struct dd_meta *meta, struct dd_page *page, bool *any_read)
{
	const unsigned int step = bdev_logical_block_size(meta->base->metadata) / DD_SECTOR_SIZE;
	unsigned int sector;

	for (sector = 0; sector < DD_BLOCK_SECTORS; sector += step) {
		const int err = dd_device_sectors(meta->base->metadata, READ_META, page->block,
						  page->data, sector, step);

		if (err && err != -ENODATA)
			return err;
		*any_read |= !err;
		if (err)
			memset(page->data + sector * DD_SECTOR_SIZE, 0, step * DD_SECTOR_SIZE);
	}
	return 0;
}

/* Returns a bit for each sector that has been bad twice, and in the same way, or -EIO. */
static int read_twice_if_bad(struct dd_meta *meta, struct dd_page *page, bool *any_read)
{
	int err = dd_device_sectors(meta->base->metadata, READ_META, page->block, page->data, 0,
				    DD_BLOCK_SECTORS);
	u32 before;

	dd_count(meta->base, DD_STAT_METADATA_READS, 1);
	if (!err && !bad_sectors(meta, page))
		return 0;
	if (err == -ENODATA)
		err = read_in_parts(meta, page, any_read);
	before = dd_crc32c(0, page->data, DD_BLOCK_SIZE);
	err = err ?: read_in_parts(meta, page, any_read);
	if (!err && (!bad_sectors(meta, page) || before == dd_crc32c(0, page->data, DD_BLOCK_SIZE)))
		return bad_sectors(meta, page);
	DMERR_LIMIT("%s: cannot read metadata block %llu of %pg", meta->base->name, page->block,
		    meta->base->metadata);
	return -EIO;
}

static void report_damage(struct dd_meta *meta, struct dd_page *page, enum dd_counter counter,
			  const char *consequence)
{
	DMERR_LIMIT("%s: damage at block %llu of %pg: A sector has a bad checksum; %s", meta->base->name,
		    page->block, meta->base->metadata, consequence);
	dd_count(meta->base, counter, 1);
	dd_note_incident(meta->base, DD_INCIDENT_DAMAGE, "metadata block %llu is damaged; %s",
			 page->block, consequence);
	dd_raise_event(meta->base);
}

int dd_leaf_read(struct dd_meta *meta, struct dd_page *leaf)
{
	bool any_read = false;
	const int bad = read_twice_if_bad(meta, leaf, &any_read);
	const char *fault;
	unsigned int slot;

	if (bad < 0)
		return bad;
	/* Other members rely on the ledger. */
	if (bad && dd_is_ledger_page(leaf->id))
		return dd_page_check(meta, leaf->data, leaf->block, leaf->id);
	if (bad)
		report_damage(meta, leaf, DD_STAT_BAD_LEAVES, "the addresses that it maps fail");
	/* The device has something else there, so nothing may be written over it. */
	if (bad == ALL_SECTORS && any_read)
		return -EIO;
	for (slot = 0; bad && slot < DD_MAP_SLOTS; slot++)
		if (bad & BIT(slot / SECTOR_SLOTS))
			dd_map_set(leaf->data, slot,
				   dd_map_covers(&meta->base->geo, leaf->id.index * DD_MAP_SLOTS + slot) ?
				   DD_ENTRY_LOST : 0);
	leaf->map.unsound = bad;
	fault = dd_map_page_fault(&meta->base->geo, leaf->id, leaf->data);
	return fault ? dd_damaged(meta->base, leaf->block, fault) : 0;
}

void dd_leaf_give_up(struct dd_meta *meta, struct dd_page *leaf)
{
	lockdep_assert_held(&leaf->lock);
	if (!leaf->map.unsound)
		return;
	dd_page_dirty(meta, leaf, DD_DIRTY_LEAVES);
	leaf->map.changed |= leaf->map.unsound;
	leaf->map.unsound = 0;
}

int dd_counts_read(struct dd_meta *meta, struct dd_page *counts)
{
	int bad;

	if (xa_load(&meta->spoiled, counts->id.index))
		return -EBUSY;
	bad = read_twice_if_bad(meta, counts, &(bool){ false });
	if (bad <= 0)
		return bad;
	report_damage(meta, counts, DD_STAT_COUNTS_REBUILT, "its counts will be rebuilt");
	/* Without memory it is found again. */
	xa_store(&meta->spoiled, counts->id.index, xa_mk_value(1), GFP_NOWAIT | __GFP_NOWARN);
	meta->listener->counts_spoiled(meta);
	return -EBUSY;
}
