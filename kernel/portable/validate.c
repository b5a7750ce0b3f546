// SPDX-License-Identifier: GPL-2.0-or-later
/* Judges superblocks, map pages and descriptors. A sound checksum proves nothing about values. */
#include <dm-dedup/validate.h>

static const struct dd_page_id super_id = { 0, DD_KIND_SUPER, 0 };
static const struct dd_page_id settings_id = { 0, DD_KIND_SETTINGS, 0 };

static bool has_magic(const struct dd_super *super)
{
	return super && !memcmp(super->magic, DD_SUPER_MAGIC, sizeof(super->magic));
}

static bool same_volume(const struct dd_super *a, const struct dd_super *b)
{
	return !memcmp(a->uuid, b->uuid, DD_UUID_SIZE);
}

struct dd_geometry dd_geometry_of(const struct dd_super *super)
{
	const struct dd_geometry geo = {
		.logical_blocks = __le64_to_cpu(super->logical_blocks),
		.data_blocks = __le64_to_cpu(super->data_blocks),
		.metadata_blocks = __le64_to_cpu(super->metadata_blocks),
		.member = (__le64_to_cpu(super->incompat) & DD_INCOMPAT_CLUSTER) != 0,
	};

	return geo;
}

const char *dd_geometry_fault(const struct dd_geometry *geo)
{
	if (!geo->logical_blocks || geo->logical_blocks > DD_MAX_LOGICAL_BLOCKS)
		return "The logical size must be between 4 KiB and 4 PiB";
	if (geo->data_blocks < DD_MIN_DEVICE_BLOCKS || geo->data_blocks > DD_MAX_DEVICE_BLOCKS)
		return "The data device must be between 32 MiB and 64 PiB";
	if (geo->metadata_blocks > DD_MAX_DEVICE_BLOCKS)
		return "The metadata device must be at most 64 PiB";
	if (dd_is_split(geo) && geo->metadata_blocks < dd_min_metadata_blocks(geo->data_blocks))
		return "The metadata device must be at least 32 MiB, and 1 MiB more than 1/128 of the data device";
	if (dd_shares_device(geo) && (!dd_is_split(geo) || geo->data_blocks % DD_GROUP_BLOCKS))
		return "A cluster's member needs a metadata device, and whole groups of the shared device";
	return NULL;
}

const char *dd_growth_fault(const struct dd_geometry *from, const struct dd_geometry *to)
{
	if (dd_is_split(from) != dd_is_split(to))
		return "A volume cannot gain or lose a metadata device";
	if (to->logical_blocks < from->logical_blocks || to->data_blocks < from->data_blocks ||
	    to->metadata_blocks < from->metadata_blocks)
		return "A volume cannot shrink by growing";
	return dd_geometry_fault(to);
}

__u64 dd_limit_of(const struct dd_super *super)
{
	const __u64 limit = __le64_to_cpu(super->data_limit);

	if (!(__le64_to_cpu(super->ro_compat) & DD_RO_COMPAT_LIMITED) || dd_geometry_of(super).member)
		return 0;
	return limit < DD_MIN_DEVICE_BLOCKS ? DD_MIN_DEVICE_BLOCKS : limit;
}

void dd_set_limit(struct dd_super *super, __u64 limit)
{
	super->data_limit = __cpu_to_le64(limit);
	super->ro_compat &= ~__cpu_to_le64(DD_RO_COMPAT_LIMITED);
	if (limit)
		super->ro_compat |= __cpu_to_le64(DD_RO_COMPAT_LIMITED);
}

const char *dd_totals_fault(const struct dd_super *super)
{
	const struct dd_geometry geometry = dd_geometry_of(super), *geo = &geometry;
	const __u64 pages = __le64_to_cpu(super->directory_pages);
	const __u64 data = __le64_to_cpu(super->data_used);
	const __u64 tree = __le64_to_cpu(super->tree_used);

	if (!pages || pages > (dd_groups(geo) + DD_DIRECTORY_GROUPS - 1) / DD_DIRECTORY_GROUPS)
		return "The superblock has an impossible number of directory pages";
	if (!(__le64_to_cpu(super->flags) & DD_SUPER_CLEAN))
		return NULL;
	if (data > dd_capacity(geo, DD_USE_DATA) ||
	    tree > dd_capacity(geo, DD_USE_TREE) - (dd_is_split(geo) ? 0 : data) ||
	    __le64_to_cpu(super->pack_blocks) > data ||
	    __le64_to_cpu(super->packed_blocks) > __le64_to_cpu(super->pack_blocks) * DD_PACK_PLACES ||
	    __le64_to_cpu(super->tables_used) > dd_groups(geo) * DD_TABLE_BLOCKS ||
	    __le64_to_cpu(super->logical_mapped) > geo->logical_blocks + dd_has_ledger(geo) * geo->data_blocks)
		return "The superblock counts more blocks than the volume has";
	return NULL;
}

static const char *super_fault(const struct dd_super *super)
{
	const struct dd_geometry geo = dd_geometry_of(super);
	const unsigned int sector_size = __le16_to_cpu(super->sector_size);
	const char *fault;

	if (__le32_to_cpu(super->version) != DD_FORMAT_VERSION)
		return "The volume has an unknown format version: use a newer dm-dedup";
	if (__le64_to_cpu(super->incompat) & DD_INCOMPAT_ADOPTING)
		return "An adoption, or its reversal, was interrupted: run the same dedupctl adopt or unadopt again";
	if (__le64_to_cpu(super->incompat) & ~DD_INCOMPAT_KNOWN)
		return "The volume uses an unknown incompatible feature: use a newer dm-dedup";
	if (super->role < DD_ROLE_BOTH || super->role > DD_ROLE_SHARED ||
	    (super->role != DD_ROLE_BOTH) != dd_is_split(&geo) ||
	    super->role == (dd_shares_device(&geo) ? DD_ROLE_DATA : DD_ROLE_SHARED))
		return "The superblock has an impossible device role";
	if (dd_shares_device(&geo) && __le64_to_cpu(super->incompat) & DD_INCOMPAT_PACKS)
		return "The superblock says that a cluster's member has packs";
	if (__le64_to_cpu(super->slot) >= DD_SLOTS)
		return "The superblock names an impossible slot";
	if (super->hash != DD_HASH_SHA256 && super->hash != DD_HASH_XXHASH64)
		return "The superblock names an unknown hash";
	if (super->hash != DD_HASH_XXHASH64 && __le64_to_cpu(super->incompat) & DD_INCOMPAT_POOL)
		return "The superblock says that a pool has the hash SHA-256";
	if (sector_size != DD_SECTOR_SIZE && sector_size != DD_BLOCK_SIZE)
		return "The superblock has a sector size other than 512 or 4096";
	if (super->name[DD_NAME_SIZE - 1])
		return "The superblock's name has no end";
	/* A sequence that wrapped would make the older copy win. */
	if (__le64_to_cpu(super->sequence) >> 63)
		return "The superblock has an impossible sequence number";
	fault = dd_geometry_fault(&geo);
	return fault ? fault : dd_totals_fault(super);
}

static bool choose_super(const void *const copies[DD_SUPER_COPIES], struct dd_header *header)
{
	const struct dd_super *best = NULL;
	unsigned int i;

	for (i = 0; i < DD_SUPER_COPIES; i++) {
		const struct dd_super *super = copies[i];

		/* A backup with another UUID is left over from an earlier volume. */
		if (!has_magic(super) || (best && !same_volume(super, best)) ||
		    !dd_sector_is_sound(super, dd_checksum_seed(super->uuid),
					dd_super_block(i) * DD_BLOCK_SECTORS, super_id))
			header->bad_copies |= 1U << i;
		else if (!best || __le64_to_cpu(super->sequence) > __le64_to_cpu(best->sequence))
			best = super;
	}
	if (!best)
		return false;
	header->super = *best;
	if (!(__le64_to_cpu(best->compat) & DD_COMPAT_NOTES))
		memset(&header->super.notes, 0, sizeof(header->super.notes));
	for (i = 0; i < DD_SUPER_COPIES; i++)
		if (!(header->bad_copies & 1U << i) &&
		    ((const struct dd_super *)copies[i])->sequence != best->sequence)
			header->old_copies |= 1U << i;
	return true;
}

static bool choose_settings(const void *const copies[DD_SUPER_COPIES], struct dd_header *header)
{
	const __u32 seed = dd_checksum_seed(header->super.uuid);
	const struct dd_stored_settings *best = NULL;
	unsigned int i;

	for (i = 0; i < DD_SUPER_COPIES; i++) {
		const struct dd_stored_settings *settings;

		if (!copies[i])
			continue;
		settings = (const void *)((const __u8 *)copies[i] + DD_SECTOR_SIZE);
		if (!dd_sector_is_sound(settings, seed, dd_super_block(i) * DD_BLOCK_SECTORS + 1,
					settings_id))
			header->bad_copies |= 1U << i;
		else if (!best || __le64_to_cpu(settings->sequence) > __le64_to_cpu(best->sequence))
			best = settings;
	}
	if (best)
		header->settings = *best;
	return best != NULL;
}

const char *dd_header_read(const void *const copies[DD_SUPER_COPIES], struct dd_header *header)
{
	const char *fault;
	bool has_settings;

	memset(header, 0, sizeof(*header));
	if (!choose_super(copies, header)) {
		if (has_magic(copies[0]) || has_magic(copies[1]))
			return "Both superblocks are damaged: run dedupctl repair";
		if (!copies[0] && !copies[1])
			return "Neither superblock can be read";
		return "The device is not formatted as a dedup volume, or has lost its superblocks: see dedupctl info";
	}
	has_settings = dd_is_label(&header->super) || choose_settings(copies, header);
	fault = super_fault(&header->super);
	if (!fault && !has_settings)
		return "Both copies of the stored settings are damaged: run dedupctl repair";
	return fault;
}

void dd_header_write(const struct dd_header *header, unsigned int copy, void *block)
{
	const __u32 seed = dd_checksum_seed(header->super.uuid);
	const __u64 address = dd_super_block(copy) * DD_BLOCK_SECTORS;
	static const struct dd_notes no_notes;
	__u8 *second = (__u8 *)block + DD_SECTOR_SIZE;
	struct dd_super *super = block;

	memset(block, 0, DD_BLOCK_SIZE);
	*super = header->super;
	if (memcmp(&super->notes, &no_notes, sizeof(no_notes)) != 0)
		super->compat |= __cpu_to_le64(DD_COMPAT_NOTES);
	dd_sector_seal(block, seed, address, super_id);
	if (dd_is_label(&header->super))
		return;
	memcpy(second, &header->settings, sizeof(header->settings));
	dd_sector_seal(second, seed, address + 1, settings_id);
}

const char *dd_pairing_fault(const struct dd_super *data, const struct dd_super *metadata)
{
	if (data->role == DD_ROLE_METADATA) {
		if (metadata && dd_is_label(metadata))
			return "The data and metadata devices are swapped";
		return "The device given for data is a volume's metadata device";
	}
	if (data->role == DD_ROLE_BOTH)
		return metadata ? "This volume keeps its metadata on the data device: give no other" :
				  NULL;
	if (!metadata && data->role == DD_ROLE_SHARED)
		return "This is a cluster's shared device: name a member's metadata device too";
	if (!metadata)
		return "This volume keeps its metadata on a device of its own: name that too";
	if (metadata->role != DD_ROLE_METADATA)
		return "The device given for metadata is a volume's data device";
	if (data->role == DD_ROLE_SHARED)
		return dd_geometry_of(metadata).member && !memcmp(metadata->cluster, data->uuid, DD_UUID_SIZE) ?
		       NULL : "The metadata device belongs to no member of this cluster";
	if (!same_volume(data, metadata) || dd_geometry_of(metadata).member)
		return "The data and metadata devices belong to different volumes";
	return NULL;
}

__u64 dd_label_stamp(const struct dd_super *label)
{
	return __le64_to_cpu(label->compat) & DD_COMPAT_NOTES ? __le64_to_cpu(label->sequence) : 1;
}

void dd_label_set_stamp(struct dd_super *label, __u64 stamp)
{
	label->compat |= __cpu_to_le64(DD_COMPAT_NOTES);
	label->sequence = __cpu_to_le64(stamp);
}

static struct dd_page_id stamp_id(const struct dd_super *member)
{
	return (struct dd_page_id){ __le64_to_cpu(member->slot), DD_KIND_STAMP, 0 };
}

__u64 dd_stamp_block(const struct dd_super *member)
{
	return DD_FIRST_STAMP_BLOCK + __le64_to_cpu(member->slot);
}

__u64 dd_stamp_read(const struct dd_super *member, const void *block)
{
	if (!dd_sector_is_sound(block, dd_checksum_seed(member->uuid),
				dd_stamp_block(member) * DD_BLOCK_SECTORS, stamp_id(member)))
		return 0;
	return __le64_to_cpu(*(const __le64 *)block);
}

void dd_stamp_write(const struct dd_super *member, __u64 stamp, void *block)
{
	memset(block, 0, DD_BLOCK_SIZE);
	*(__le64 *)block = __cpu_to_le64(stamp);
	dd_sector_seal(block, dd_checksum_seed(member->uuid),
		       dd_stamp_block(member) * DD_BLOCK_SECTORS, stamp_id(member));
}

const char *dd_age_fault(__u64 stamp, const struct dd_super *metadata)
{
	if (__le64_to_cpu(metadata->sequence) < stamp)
		return "The metadata device is older than the data device: use the current one, or see dedupctl repair --accept-older";
	if (stamp && stamp < __le64_to_cpu(metadata->notes.stamp))
		return "The data device is older than the metadata device: use the current one, or see dedupctl repair --accept-older";
	return NULL;
}

const char *dd_packed_address_fault(const struct dd_geometry *geo, __u64 address)
{
	const __u64 head = dd_pack_head(address), length = address >> DD_PACK_LENGTH_SHIFT;

	if (dd_shares_device(geo) || length < DD_PACK_MIN_LENGTH || length > DD_PACK_MAX_LENGTH)
		return "A map entry has an unknown state";
	if (head % DD_COUNT_SLOTS + length > DD_COUNT_SLOTS ||
	    !dd_block_is_usable(geo, head, DD_USE_DATA) ||
	    !dd_block_is_usable(geo, head + length - 1, DD_USE_DATA))
		return "A map entry points outside the usable blocks";
	return NULL;
}

const char *dd_map_entry_fault(const struct dd_geometry *geo, struct dd_page_id id,
			       unsigned int slot, __u64 entry)
{
	const __u64 place = id.index * DD_MAP_SLOTS + slot;

	if (!entry)
		return NULL;
	if (id.level > DD_MAP_ROOT_LEVEL || id.index > dd_map_index(2 * DD_LEDGER_BASE - 1, id.level) ||
	    !dd_map_covers(geo, place << (DD_MAP_SHIFT * id.level)))
		return "A map entry lies beyond the logical size";
	if (!id.level && dd_is_ledger_page(id) && entry != place - DD_LEDGER_BASE)
		return "An entry of the ledger names another block than its own";
	if (entry == DD_ENTRY_LOST && !id.level)
		return NULL;
	if (dd_is_packed(entry) && !id.level)
		return dd_packed_address_fault(geo, entry);
	if (!dd_entry_has_block(entry))
		return "A map entry has an unknown state";
	if (!dd_block_is_usable(geo, entry, id.level ? DD_USE_TREE : DD_USE_DATA))
		return "A map entry points outside the usable blocks";
	return NULL;
}

/* Where the usable blocks that follow a usable one end, at the latest with its group. */
static __u64 usable_end(const struct dd_geometry *geo, __u64 block)
{
	const __u64 end = (block / DD_GROUP_BLOCKS + 1) * DD_GROUP_BLOCKS;

	if (block < DD_BACKUP_SUPER_BLOCK)
		return DD_BACKUP_SUPER_BLOCK;
	return end < geo->data_blocks ? end : geo->data_blocks;
}

const char *dd_map_page_fault(const struct dd_geometry *geo, struct dd_page_id id,
			      const void *page)
{
	/* In most leaves, an entry is sound if it lies among the same usable blocks as the last. */
	const bool is_plain = !id.level && id.index < geo->logical_blocks / DD_MAP_SLOTS;
	__u64 first = 0, end = 0;
	const char *fault = NULL;
	unsigned int slot;

	for (slot = 0; slot < DD_MAP_SLOTS && !fault; slot++) {
		const __u64 entry = dd_map_get(page, slot);

		if (!entry || (entry >= first && entry < end))
			continue;
		fault = dd_map_entry_fault(geo, id, slot, entry);
		if (is_plain && dd_entry_has_block(entry)) {
			first = entry;
			end = usable_end(geo, entry);
		} else if (is_plain && dd_is_packed(entry)) {
			first = dd_pack_of(entry);
			end = first + DD_PACK_PLACES;
		}
	}
	return fault;
}

const char *dd_descriptor_fault(const struct dd_geometry *geo, __u64 group,
				const struct dd_descriptor *descriptor)
{
	const __u64 data = __le32_to_cpu(descriptor->data_used);
	const __u64 tree = __le32_to_cpu(descriptor->tree_used);
	const __u64 packs = __le16_to_cpu(descriptor->pack_blocks);
	const __u64 packed = packs ? __le32_to_cpu(descriptor->packed_blocks) : 0;
	const __u32 flags = __le32_to_cpu(descriptor->flags);

	if (flags & ~(DD_GROUP_OPEN | DD_GROUP_WRITING))
		return "A group has unknown flags";
	if (group >= dd_groups(geo) &&
	    (flags || descriptor->counts_written || descriptor->fingerprints_written))
		return "A group beyond the end of the device is in use";
	if (__le32_to_cpu(descriptor->grant) >= (dd_has_grants(geo) ? DD_GRANT_COUNT : 1) ||
	    (descriptor->grant && !dd_group_capacity(geo, group, DD_USE_DATA)))
		return "A group has an impossible grant";
	if (flags & DD_GROUP_OPEN)
		return NULL;
	if (__le16_to_cpu(descriptor->ledger) > dd_has_ledger(geo) * data)
		return "A group has more blocks in the ledger than in use";
	if (__le64_to_cpu(descriptor->counts_written) >> DD_COUNT_PAGES)
		return "A group has more count pages than it can";
	if (data + (dd_is_split(geo) ? 0 : tree) > dd_group_capacity(geo, group, DD_USE_DATA) ||
	    tree > dd_group_capacity(geo, group, DD_USE_TREE))
		return "A group counts more blocks than it has";
	if (packs > (dd_shares_device(geo) ? 0 : data) || packed > packs * DD_PACK_PLACES)
		return "A group counts more packed blocks than it can have";
	if (__le64_to_cpu(descriptor->references) < data - packs + packed ||
	    __le64_to_cpu(descriptor->references) > data * DD_COUNT_MAX)
		return "A group has an impossible number of references";
	return NULL;
}

const char *dd_range_fault(const struct dd_geometry *geo, const struct dd_range *range,
			   const struct dd_range *others, unsigned int count)
{
	const __u64 first = __le64_to_cpu(range->first), blocks = __le64_to_cpu(range->blocks);
	const struct dd_range *other;

	if (!blocks || first > geo->logical_blocks || blocks > geo->logical_blocks - first)
		return "The range is empty or ends beyond the volume";
	if (__le32_to_cpu(range->flags) & ~DD_RANGE_PROTECT)
		return "The range has unknown flags";
	if (!range->label[0] || range->label[DD_LABEL_SIZE - 1])
		return "The range's label is empty or has no end";

	for (other = others; other < others + count; other++) {
		const __u64 start = __le64_to_cpu(other->first);

		if (!other->blocks)
			continue;
		if (!strcmp(other->label, range->label))
			return "Another range has the same label";
		if (start < first + blocks && first < start + __le64_to_cpu(other->blocks))
			return "The range overlaps another";
	}
	return NULL;
}
