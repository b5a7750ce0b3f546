// SPDX-License-Identifier: GPL-2.0-or-later
#include "base/device.h"
#include "base/mode.h"
#include "base/slab.h"
#include "meta/map.h"
#include "meta/pageout.h"
#include "meta/super.h"

static const char *read_header(struct block_device *bdev, void *buffers[DD_SUPER_COPIES],
			       struct dd_header *header)
{
	const void *copies[DD_SUPER_COPIES];
	unsigned int i;

	if (bdev_is_zoned(bdev))
		return "Zoned devices are not supported";
	if (bdev_logical_block_size(bdev) > DD_BLOCK_SIZE)
		return "Devices with sectors over 4096 bytes are not supported";
	if (bdev_nr_sectors(bdev) < DD_MIN_DEVICE_BLOCKS * DD_BLOCK_SECTORS)
		return "A device is smaller than 32 MiB, so it holds no whole volume";
	for (i = 0; i < DD_SUPER_COPIES; i++)
		copies[i] = dd_device_block(bdev, REQ_OP_READ | REQ_META, dd_super_block(i),
					    buffers[i]) ? NULL : buffers[i];
	return dd_header_read(copies, header);
}

static const char *devices_fault(struct block_device *data, struct block_device *metadata,
				 const struct dd_super *super)
{
	const struct dd_geometry geo = dd_geometry_of(super);

	if (bdev_nr_sectors(data) < geo.data_blocks * DD_BLOCK_SECTORS)
		return "The data device is smaller than when it was formatted: grow it back, or see dedupctl export";
	if (bdev_nr_sectors(metadata) < geo.metadata_blocks * DD_BLOCK_SECTORS)
		return "The metadata device is smaller than when it was formatted: grow it back, or see dedupctl export";
	if (bdev_logical_block_size(data) > le16_to_cpu(super->sector_size))
		return "The volume has 512-byte sectors, which the data device cannot serve: see dedupctl repair --sector-size";
	return NULL;
}

static const char *age_fault(struct block_device *data, void *buffer,
			     const struct dd_headers *headers)
{
	const struct dd_super *super = &headers->volume.super;
	const struct dd_geometry geo = dd_geometry_of(super);

	if (!dd_shares_device(&geo))
		return dd_age_fault(dd_label_stamp(&headers->label.super), super);
	if (dd_device_block(data, REQ_OP_READ | REQ_META, dd_stamp_block(super), buffer))
		return NULL;
	return dd_age_fault(dd_stamp_read(super, buffer), super);
}

static const char *probe(struct block_device *data, struct block_device *metadata,
			 void *buffers[DD_SUPER_COPIES], struct dd_headers *headers)
{
	const bool split = data != metadata;
	const char *fault = read_header(data, buffers, &headers->label);

	if (fault)
		return fault;
	headers->volume = headers->label;
	/* Say first that no second device is wanted, and only then what is wrong with it. */
	if (split && headers->label.super.role != DD_ROLE_BOTH)
		fault = read_header(metadata, buffers, &headers->volume);
	if (!fault && (le64_to_cpu(headers->volume.super.incompat) & DD_INCOMPAT_REPAIRING))
		return "A repair was interrupted: run dedupctl repair again, or finish its --revert";
	if (!fault && (le64_to_cpu(headers->volume.super.incompat) & DD_INCOMPAT_REHASHING))
		return "A rehash was interrupted: run dedupctl rehash again";
	return fault ?:
	       dd_pairing_fault(&headers->label.super, split ? &headers->volume.super : NULL) ?:
	       devices_fault(data, metadata, &headers->volume.super) ?:
	       (split ? age_fault(data, buffers[0], headers) : NULL);
}

const char *dd_super_probe(struct block_device *data, struct block_device *metadata,
			   struct dd_headers *headers)
{
	void *buffers[DD_SUPER_COPIES] = { dd_data_alloc(GFP_NOIO), dd_data_alloc(GFP_NOIO) };
	const char *fault = "Out of memory";

	if (buffers[0] && buffers[1])
		fault = probe(data, metadata, buffers, headers);
	dd_data_free(buffers[0]);
	dd_data_free(buffers[1]);
	return fault;
}

/* One at a time, so that even a disk that tears a sector leaves a sound copy. */
static int write_copies(struct dd_meta *meta, struct block_device *bdev,
			const struct dd_header *header, unsigned int copies)
{
	void *buffer = meta->pageout.buffers[0];
	unsigned int i;
	int err = 0;

	lockdep_assert_held(&meta->commit.lock);
	for (i = 0; !err && i < DD_SUPER_COPIES; i++) {
		if (!(copies & BIT(i)))
			continue;
		dd_header_write(header, i, buffer);
		if (dd_pageout_block(meta, bdev, dd_super_block(i), buffer))
			return dd_stop_writing(meta->base, "a superblock write to %pg failed", bdev);
		err = dd_device_flush(meta->base, bdev);
	}
	return err;
}

static void set_sizes(struct dd_super *super, const struct dd_geometry *geo)
{
	super->logical_blocks = cpu_to_le64(geo->logical_blocks);
	super->data_blocks = cpu_to_le64(geo->data_blocks);
	super->metadata_blocks = cpu_to_le64(geo->metadata_blocks);
}

u64 dd_limit_in_force(struct dd_meta *meta)
{
	const u64 device = bdev_nr_sectors(meta->base->data) / DD_BLOCK_SECTORS;
	const u64 limit = READ_ONCE(meta->limit);

	if (device <= limit && device >= READ_ONCE(meta->base->geo.data_blocks))
		cmpxchg64(&meta->limit, limit, 0);
	return READ_ONCE(meta->limit);
}

int dd_super_write(struct dd_meta *meta, bool clean)
{
	struct dd_super *super = &meta->header.super;
	struct dd_groups *groups = &meta->groups;

	lockdep_assert_held(&meta->commit.lock);
	le64_add_cpu(&super->sequence, 1);
	set_sizes(super, &meta->base->geo);
	dd_set_limit(super, dd_limit_in_force(meta));
	super->flags &= ~cpu_to_le64(DD_SUPER_CLEAN);
	super->flags |= cpu_to_le64(clean ? DD_SUPER_CLEAN : 0);
	super->data_used = cpu_to_le64(atomic64_read(&groups->data_used));
	super->tree_used = cpu_to_le64(atomic64_read(&groups->tree_used));
	super->tables_used = cpu_to_le64(atomic64_read(&groups->tables_used));
	super->logical_mapped = cpu_to_le64(atomic64_read(&groups->references));
	super->pack_blocks = cpu_to_le64(atomic64_read(&groups->pack_blocks));
	super->packed_blocks = cpu_to_le64(atomic64_read(&groups->packed_blocks));
	super->notes.lost_blocks = cpu_to_le64(atomic64_read(&meta->map.lost));
	super->notes.flags &= ~cpu_to_le64(DD_NOTE_SWEPT);
	if (dd_map_is_swept(meta, true))
		super->notes.flags |= cpu_to_le64(DD_NOTE_SWEPT);
	/* Totals that started wrong: have the next start sum them again. */
	if (dd_totals_fault(super))
		super->flags &= ~cpu_to_le64(DD_SUPER_CLEAN);
	super->data_group_hint = cpu_to_le64(READ_ONCE(meta->alloc.rotor[DD_USE_DATA]));
	super->tree_group_hint = cpu_to_le64(READ_ONCE(meta->alloc.rotor[DD_USE_TREE]));
	return write_copies(meta, meta->base->metadata, &meta->header, BIT(DD_SUPER_COPIES) - 1);
}

/* Members differ in their sizes and ages, so a shared device's label stays as it was made. */
static int stamp_shared_device(struct dd_meta *meta)
{
	const struct dd_super *super = &meta->header.super;
	struct dd_header *label = &meta->label;
	void *buffer = meta->pageout.buffers[0];
	const int err = write_copies(meta, meta->base->data, label,
				     label->bad_copies | label->old_copies);

	if (err)
		return err;
	label->bad_copies = 0;
	label->old_copies = 0;
	dd_stamp_write(super, le64_to_cpu(super->sequence), buffer);
	if (dd_pageout_block(meta, meta->base->data, dd_stamp_block(super), buffer))
		return dd_stop_writing(meta->base, "a superblock write to %pg failed",
				       meta->base->data);
	return dd_device_flush(meta->base, meta->base->data);
}

static int stamp_label(struct dd_meta *meta)
{
	dd_label_set_stamp(&meta->label.super, le64_to_cpu(meta->header.super.sequence));
	memcpy(meta->label.super.name, meta->header.super.name, DD_NAME_SIZE);
	set_sizes(&meta->label.super, &meta->base->geo);
	dd_set_limit(&meta->label.super, 0);
	return write_copies(meta, meta->base->data, &meta->label, BIT(DD_SUPER_COPIES) - 1);
}

/* Neither device ever claims more than the other durably has, so a crash looks like no mistake. */
int dd_super_stamp(struct dd_meta *meta, bool clean)
{
	struct dd_super *super = &meta->header.super;
	int err = dd_super_write(meta, clean);

	if (err || !dd_is_split(&meta->base->geo))
		return err;
	err = dd_shares_device(&meta->base->geo) ? stamp_shared_device(meta) : stamp_label(meta);
	if (err)
		return err;
	super->notes.stamp = super->sequence;
	return dd_super_write(meta, clean);
}
