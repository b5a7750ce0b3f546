/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * What each metadata block holds. layout.h says where the blocks are, and docs/format.md why.
 * Everything on disk is little-endian.
 */
#ifndef DM_DEDUP_FORMAT_H
#define DM_DEDUP_FORMAT_H

#include "shim.h"

DD_BEGIN_DECLS

#define DD_VERSION_MAJOR	0
#define DD_VERSION_MINOR	2
#define DD_VERSION_PATCH	0
#define DD_FORMAT_VERSION	1U

#define DD_SECTOR_SIZE		512U
#define DD_BLOCK_SHIFT		12
#define DD_BLOCK_SIZE		4096U
#define DD_BLOCK_SECTORS	8U

/* Sectors. Power loss may keep any of them, so each carries its own identity and checksum. */

#define DD_SECTOR_PAYLOAD	480U
#define DD_SECTOR_MAGIC		0xddedU

enum dd_kind {
	DD_KIND_SUPER = 1,
	DD_KIND_SETTINGS,
	DD_KIND_DIRECTORY,
	DD_KIND_MAP,
	DD_KIND_COUNTS,
	DD_KIND_FINGERPRINTS,
	DD_KIND_RANGES,
	DD_KIND_CHANGES,
	DD_KIND_SLOT,
	DD_KIND_CONTACT,
	DD_KIND_DAMAGE,
	DD_KIND_OWNER,
	DD_KIND_STAMP,
	DD_KIND_INCIDENTS,
};

struct dd_trailer {
	__le64 index;
	__le64 reserved[2];
	__le32 checksum;	/* of the UUID, the sector's address and its other 508 bytes */
	__u8 kind;
	__u8 level;
	__le16 magic;		/* last, so that no superblock ends like a partition table */
};

/*
 * Which page this is. A map page's index is its first logical block divided by its span, a
 * count or fingerprint page's is dd_table_index(), and any other's is its number. Only the map has
 * levels.
 */
struct dd_page_id {
	__u64 index;
	__u8 kind;
	__u8 level;
};

/* The part of every checksum that comes from the volume's UUID. */
__u32 dd_checksum_seed(const __u8 *uuid);

/* @address counts sectors, and @block blocks, from the start of the device that holds them. */
void dd_sector_seal(void *sector, __u32 seed, __u64 address, struct dd_page_id id);
bool dd_sector_is_sound(const void *sector, __u32 seed, __u64 address, struct dd_page_id id);
void dd_page_seal(void *page, __u32 seed, __u64 block, struct dd_page_id id);
/* Returns a bit for each sector that is not a sound part of page @id: 0 means all is well. */
unsigned int dd_page_bad_sectors(const void *page, __u32 seed, __u64 block, struct dd_page_id id);
/* What a sector claims to be, for a scan that does not know. Check the claim afterwards. */
struct dd_page_id dd_sector_claim(const void *sector);

/* Fields of @width bits, packed 1 << @shift to a sector. The trailer absorbs the overhang. */

static inline size_t dd_field_offset(unsigned int slot, unsigned int shift, unsigned int width)
{
	return (size_t)(slot >> shift) * DD_SECTOR_SIZE + (slot & ((1U << shift) - 1)) * width / 8;
}

static inline __u64 dd_field_get(const void *page, unsigned int slot, unsigned int shift,
				 unsigned int width)
{
	__le64 word;

	memcpy(&word, (const __u8 *)page + dd_field_offset(slot, shift, width), sizeof(word));
	return (__le64_to_cpu(word) >> (slot * width % 8)) & ((1ULL << width) - 1);
}

static inline void dd_field_set(void *page, unsigned int slot, unsigned int shift,
				unsigned int width, __u64 value)
{
	__u8 *at = (__u8 *)page + dd_field_offset(slot, shift, width);
	const unsigned int bit = slot * width % 8;
	const __u64 mask = ((1ULL << width) - 1) << bit;
	__le64 word;

	memcpy(&word, at, sizeof(word));
	word = __cpu_to_le64((__le64_to_cpu(word) & ~mask) | ((value << bit) & mask));
	memcpy(at, &word, sizeof(word));
}

/*
 * The map: a radix tree of fixed height whose leaves are level 0. An entry is 0 for nothing,
 * or a block number: on the data device in a leaf, on the metadata device above. A leaf may also
 * have DD_ENTRY_LOST, and the addresses of packed blocks.
 */

#define DD_MAP_SHIFT		9
#define DD_MAP_SLOTS		512U
#define DD_MAP_ROOT_LEVEL	4U
#define DD_ENTRY_BLOCK_BITS	44
#define DD_ENTRY_LOST		(1ULL << DD_ENTRY_BLOCK_BITS)	/* leaves only: reads fail */

static inline __u64 dd_map_get(const void *page, unsigned int slot)
{
	return dd_field_get(page, slot, 6, 56);
}

static inline void dd_map_set(void *page, unsigned int slot, __u64 entry)
{
	dd_field_set(page, slot, 6, 56, entry);
}

/* Whether it names a plain block. */
static inline bool dd_entry_has_block(__u64 entry)
{
	return entry != 0 && entry < DD_ENTRY_LOST;
}

/* The same for a plain or a packed one. The entry after it in an extent is then greater by 1. */
static inline bool dd_entry_has_data(__u64 entry)
{
	return (entry & ~DD_ENTRY_LOST) != 0;
}

/*
 * A pack is up to DD_PACK_PLACES blocks that were compressed together, and stored in fewer; pack.h
 * has what it holds. A packed block's address has the pack's length, above its first block, above the
 * block's place in it. So such addresses lie beyond every device, and neighbours have consecutive ones.
 */

#define DD_PACK_PLACES		32U
#define DD_PACK_MIN_LENGTH	2U
#define DD_PACK_MAX_LENGTH	31U
#define DD_PACK_LENGTH_SHIFT	49

static inline __u64 dd_packed_address(__u64 head, unsigned int length, unsigned int place)
{
	return (__u64)length << DD_PACK_LENGTH_SHIFT | head * DD_PACK_PLACES | place;
}

static inline bool dd_is_packed(__u64 address)
{
	return address >> DD_PACK_LENGTH_SHIFT != 0;
}

static inline __u64 dd_pack_head(__u64 address)
{
	return address / DD_PACK_PLACES % DD_ENTRY_LOST;
}

static inline unsigned int dd_pack_length(__u64 address)
{
	return (unsigned int)(address >> DD_PACK_LENGTH_SHIFT);
}

static inline unsigned int dd_pack_place(__u64 address)
{
	return (unsigned int)(address % DD_PACK_PLACES);
}

/* A pack is known by the address of its first place. */
static inline __u64 dd_pack_of(__u64 address)
{
	return address - dd_pack_place(address);
}

/* The block of the device that counts the references to a plain or a packed block. */
static inline __u64 dd_home_block(__u64 address)
{
	return dd_is_packed(address) ? dd_pack_head(address) : address;
}

/* The index of the page at @level that covers a logical block, and the block's slot in it. */
static inline __u64 dd_map_index(__u64 logical, unsigned int level)
{
	return logical >> (DD_MAP_SHIFT * (level + 1));
}

static inline unsigned int dd_map_slot(__u64 logical, unsigned int level)
{
	return (unsigned int)(logical >> (DD_MAP_SHIFT * level)) & (DD_MAP_SLOTS - 1);
}

/*
 * A cluster member's map goes on beyond its logical size, with the ledger: the entry at
 * DD_LEDGER_BASE + b is 0 or b. It is a pin if the member owns the block's group, and otherwise a
 * hold. Either is counted, committed and recounted like any other reference.
 */
#define DD_LEDGER_BASE		(1ULL << DD_ENTRY_BLOCK_BITS)

static inline bool dd_is_ledger_page(struct dd_page_id id)
{
	return id.level < DD_MAP_ROOT_LEVEL && id.index > dd_map_index(DD_LEDGER_BASE - 1, id.level);
}

/*
 * Reference counts: 0 is a free block. A pack lies within one page of them. Its first block, the head,
 * counts the entries that point into it. Each of the others, its tail, has DD_COUNT_TAIL plus the
 * pack's last place. That place serves only the statistics, and a recount takes the last one in use.
 */

#define DD_COUNT_SLOTS		1024U
#define DD_COUNT_TREE		((1U << 30) - 1)	/* the block is a map page */
#define DD_COUNT_TAIL		(DD_COUNT_TREE - DD_PACK_PLACES)
#define DD_COUNT_MAX		(DD_COUNT_TAIL - 1)

static inline bool dd_count_is_tail(__u32 count)
{
	return count - DD_COUNT_TAIL < DD_PACK_PLACES;
}

/* How many different blocks a pack is taken to hold: nothing counts each place's references. */
static inline __u32 dd_pack_holds(__u32 head_count, __u32 tail_count)
{
	return head_count <= tail_count - DD_COUNT_TAIL ? head_count : tail_count - DD_COUNT_TAIL + 1;
}

static inline __u32 dd_count_get(const void *page, unsigned int slot)
{
	return (__u32)dd_field_get(page, slot, 7, 30);
}

static inline void dd_count_set(void *page, unsigned int slot, __u32 count)
{
	dd_field_set(page, slot, 7, 30, count);
}

/* Fingerprints: 56 bits of the block's hash, or 0 for unknown. */

#define DD_FINGERPRINT_SLOTS	512U
#define DD_DIGEST_SIZE		32U

enum dd_hash {
	DD_HASH_SHA256 = 1,
	DD_HASH_XXHASH64,	/* seed 0; its digest is the value, little-endian, then zeros */
};

static inline __u64 dd_fingerprint_of(const __u8 *digest)
{
	const __u64 prefix = dd_field_get(digest, 0, 6, 56);

	return prefix != 0 ? prefix : 1;
}

/* What is stored instead for a block in a protected range: it can be verified, but not found. */
static inline __u64 dd_fingerprint_private(__u64 fingerprint)
{
	return fingerprint ^ 0x5a5a5a5a5a5a5aULL;
}

/*
 * In a pool, the top two bytes of a fingerprint are a mark and the number of its block's domain, so no
 * content can be made to match another domain's. Domain 0 keeps its own, unless they begin with the mark.
 */
#define DD_DOMAINS		256U
#define DD_TABLE_DOMAIN		255U	/* of the table of disks */
#define DD_DOMAIN_MARK		0xd0U
#define DD_DOMAIN_SHIFT		40

static inline bool dd_has_domain(__u64 fingerprint)
{
	return (__u8)(fingerprint >> (DD_DOMAIN_SHIFT + 8)) == DD_DOMAIN_MARK;
}

static inline __u64 dd_fingerprint_in(__u64 fingerprint, unsigned int domain)
{
	if (domain == 0)
		return fingerprint ^ (__u64)dd_has_domain(fingerprint) << (DD_DOMAIN_SHIFT + 8);
	return fingerprint % (1ULL << DD_DOMAIN_SHIFT) |
	       (__u64)(DD_DOMAIN_MARK << 8 | domain) << DD_DOMAIN_SHIFT;
}

/* Whether content whose fingerprint is @actual, in any domain or none, is what @stored stands for. */
static inline bool dd_fingerprint_matches(__u64 stored, __u64 actual)
{
	if (stored >> (DD_DOMAIN_SHIFT + 9) == DD_DOMAIN_MARK / 2 ||
	    actual >> (DD_DOMAIN_SHIFT + 9) == DD_DOMAIN_MARK / 2)
		if ((stored ^ actual) % (1ULL << DD_DOMAIN_SHIFT) == 0)
			return true;
	return stored == actual || stored == dd_fingerprint_private(actual);
}

static inline __u64 dd_fingerprint_get(const void *page, unsigned int slot)
{
	return dd_field_get(page, slot, 6, 56);
}

static inline void dd_fingerprint_set(void *page, unsigned int slot, __u64 fingerprint)
{
	dd_field_set(page, slot, 6, 56, fingerprint);
}

/* The directory: one descriptor for each group. All zeros describes a group never used. */

#define DD_DIRECTORY_GROUPS	64U

#define DD_GROUP_OPEN		1U	/* its counts, its sums and counts_written may be anything */
#define DD_GROUP_WRITING	2U	/* every fingerprint page is stale */

/* What a cluster member may do with a group's data blocks. Other volumes own them all. */
enum dd_grant {
	DD_GRANT_FOREIGN,		/* read those that it holds */
	DD_GRANT_OWN,
	DD_GRANT_DRAINING,		/* anything but allocate */
	DD_GRANT_COUNT,
};

struct dd_descriptor {
	__le32 data_used;		/* plain blocks in use, and those of packs */
	__le32 tree_used;		/* blocks with DD_COUNT_TREE */
	__le64 references;		/* the sum of the counts, but for those of tails and map pages */
	__le64 counts_written;		/* a bit a count page; one without it is all zeros */
	__le64 fingerprints_written;	/* the same for fingerprint pages */
	__le64 fingerprints_stale;	/* such a page holds hints at best, and may be unsound */
	__le32 flags;
	__le32 grant;			/* these two only in a cluster */
	__le16 ledger;			/* blocks that are pinned or held */
	__le16 pack_blocks;		/* that its packs take */
	__le32 packed_blocks;		/* the sum of their dd_pack_holds(); anything if there are none */
};

static inline struct dd_descriptor *dd_descriptor_in(void *page, __u64 group)
{
	const size_t slot = group % DD_DIRECTORY_GROUPS;

	return (struct dd_descriptor *)((__u8 *)page + slot / 8 * DD_SECTOR_SIZE) + slot % 8;
}

/* Named logical ranges. They never overlap, and adding or removing one changes one sector. */

#define DD_RANGE_PAGES		3U
#define DD_PAGE_RANGES		32U
#define DD_MAX_RANGES		(DD_RANGE_PAGES * DD_PAGE_RANGES)
#define DD_LABEL_SIZE		100U

#define DD_RANGE_PROTECT	1U	/* its blocks are never shared */

struct dd_range {
	__le64 first;
	__le64 blocks;			/* 0 if the record is not in use */
	__le32 flags;
	char label[DD_LABEL_SIZE];	/* not empty, and ends with a NUL */
};

static inline struct dd_range *dd_range_in(void *page, unsigned int record)
{
	const size_t slot = record % DD_PAGE_RANGES;

	return (struct dd_range *)((__u8 *)page + slot / 4 * DD_SECTOR_SIZE) + slot % 4;
}

/*
 * A pool's logical space begins with its table of disks, which only the tools read; pool.h describes it.
 * A disk or a snapshot is a range that begins at a multiple of DD_DISK_ALIGNMENT beyond that.
 */
#define DD_DISK_TABLE_BLOCKS	4096U
#define DD_DISK_ALIGNMENT	(1ULL << 18)
#define DD_MAX_DISKS		8192U	/* with the snapshots */

/*
 * When each part of the logical space last changed: 30-bit generations, packed like counts. They
 * are hints, and mean something only in a clean volume whose history is not 0.
 */
#define DD_CHANGE_PAGES		8U

/*
 * The record of bad data blocks. A place stands for 64 neighbours and never moves, so that any mix
 * of old and new sectors is valid. One with no bit set is free. Two places may name the same
 * neighbours, and then both count.
 */

#define DD_DAMAGE_PAGES		8U
#define DD_SECTOR_BAD_PLACES	20U
#define DD_PAGE_BAD_PLACES	(DD_SECTOR_BAD_PLACES * DD_BLOCK_SECTORS)
#define DD_BAD_PLACES		(DD_DAMAGE_PAGES * DD_PAGE_BAD_PLACES)
#define DD_BAD_PLACE_BLOCKS	64U

struct dd_bad_place {
	__le64 number;			/* its first block divided by DD_BAD_PLACE_BLOCKS */
	__le64 differs;			/* a bit a block, lowest first */
	__le64 unreadable;
};

/*
 * What went wrong, for the administrator. Sector i of the page holds the last incident of kind i.
 * A sector that is not sound holds none.
 */

enum dd_incident_kind {
	DD_INCIDENT_FAILED_WRITE,
	DD_INCIDENT_FULL,
	DD_INCIDENT_MODE,
	DD_INCIDENT_DAMAGE,
	DD_INCIDENT_KINDS,
};

#define DD_INCIDENT_TEXT_SIZE	160U

struct dd_incident {
	__le64 count;			/* since the record was cleared; 0 if there was none */
	__le64 time;			/* of the last, in seconds since 1970 */
	char text[DD_INCIDENT_TEXT_SIZE];	/* printable ASCII that ends with a NUL */
};

extern const char *const dd_incident_names[DD_INCIDENT_KINDS];

/* @block is where the page lies. Reading takes any bytes, and gives only what the comments above allow. */
void dd_incidents_read(const void *page, __u32 seed, __u64 block,
		       struct dd_incident incidents[DD_INCIDENT_KINDS]);
void dd_incidents_write(const struct dd_incident incidents[DD_INCIDENT_KINDS], __u32 seed, __u64 block,
			void *page);

/*
 * The superblock: sector 0 is struct dd_super, sector 1 struct dd_stored_settings, and both have
 * index 0. Of each, the sound copy with the higher sequence counts. A data device whose metadata
 * is elsewhere has only sector 0, as a label. Its sequence is the stamp: the superblock's, as of the
 * last start or clean stop.
 */

#define DD_SUPER_MAGIC		"DM-DEDUP"
#define DD_UUID_SIZE		16U
#define DD_NAME_SIZE		128U

enum dd_role {
	DD_ROLE_BOTH = 1,
	DD_ROLE_METADATA,
	DD_ROLE_DATA,
	DD_ROLE_SHARED,			/* a cluster's data device: its label never changes */
};

#define DD_SUPER_CLEAN		1U	/* no group is open, and the totals are exact */
#define DD_SUPER_RANGES		2U	/* the range pages have been written */

#define DD_COMPAT_NOTES		1ULL	/* the superblock has notes, or the label a stamp */
#define DD_COMPAT_AUTO_HASH	2ULL	/* with xxhash64: a keyed digest in memory may prove a match */
#define DD_COMPAT_SAMPLED	4ULL	/* on a shared device: etcd has only a sample of the fingerprints */
#define DD_COMPAT_INCIDENTS	8ULL	/* the page of incidents has been written */

#define DD_INCOMPAT_REPAIRING	1ULL	/* a repair is unfinished: only the offline tools may open it */
#define DD_INCOMPAT_CLUSTER	2ULL	/* a shared device, or a member's metadata device */
#define DD_INCOMPAT_REHASHING	4ULL	/* a rehash is unfinished: a fingerprint may be of either hash */
#define DD_INCOMPAT_PACKS	8ULL	/* it may have packs; never in a label or a cluster */
#define DD_INCOMPAT_POOL	16ULL	/* it holds disks, and has xxhash64; never in a label */
#define DD_INCOMPAT_ADOPTING	32ULL	/* `adopt` or `unadopt` is unfinished: only that command may open it */

/* Any other bit forbids opening it. */
#define DD_INCOMPAT_KNOWN	(DD_INCOMPAT_REPAIRING | DD_INCOMPAT_CLUSTER | DD_INCOMPAT_REHASHING | \
				 DD_INCOMPAT_PACKS | DD_INCOMPAT_POOL)

#define DD_RO_COMPAT_LIMITED	2ULL	/* data_limit counts; never in a label or a cluster */
#define DD_RO_COMPAT_KNOWN	DD_RO_COMPAT_LIMITED	/* any other bit forbids writing it */

#define DD_NOTE_DAMAGE		1U	/* the damage pages have been written */
#define DD_NOTE_OVERFLOWED	2U	/* there are bad blocks that those pages lack */
#define DD_NOTE_SWEPT		4U	/* no map page is empty, but for those that a recount will find */

#define DD_SECRET_SIZE		32U

/*
 * A release that does not know the notes writes zeros over them. So they hold what must be
 * forgotten once such a release has run, or can be.
 */
struct dd_notes {
	__le64 flags;
	__le64 stamp;			/* that the data device is known to have, durably */
	__le64 lost_blocks;		/* entries with DD_ENTRY_LOST; an estimate after a crash */
	__le64 verified_at;		/* when all data was last verified, in seconds since 1970 */
	__le64 checked_blocks;		/* how many blocks then had a fingerprint to compare with */
	__le64 unchecked_blocks;	/* and how many had none */
	__u8 secret[DD_SECRET_SIZE];	/* keys the fingerprints that leave the volume; zeros if none */
	__le64 gap_first;		/* the logical blocks among which leaves have been freed, */
	__le64 gap_end;
	__le64 gap_generation;		/* and when the last of them changed */
};

struct dd_super {
	char magic[8];
	__le32 version;
	__u8 role;
	__u8 hash;
	__le16 sector_size;
	__u8 uuid[DD_UUID_SIZE];
	char name[DD_NAME_SIZE];	/* ends with a NUL; may be empty */
	__le64 compat;
	__le64 ro_compat;
	__le64 incompat;
	__le64 sequence;
	__le64 flags;
	__le64 logical_blocks;
	__le64 data_blocks;		/* the data device's size */
	__le64 metadata_blocks;		/* the metadata device's size, or 0 if there is none */
	__le64 directory_pages;		/* how many have been written: at least 1 */
	__le64 data_used;		/* the descriptors' sum */
	__le64 tree_used;		/* the descriptors' sum, so without the root */
	__le64 tables_used;		/* bits in the descriptors' two written masks */
	__le64 logical_mapped;		/* the sum of their references */
	__le64 data_group_hint;		/* where allocation left off; any value is allowed */
	__le64 tree_group_hint;
	__le64 history;			/* names the generations; 0 after any offline change */
	__le64 generation;
	__u8 cluster[DD_UUID_SIZE];	/* of a member: the shared device's UUID, and its slot there */
	__le64 slot;
	struct dd_notes notes;
	__le64 pack_blocks;		/* two more of the descriptors' sums */
	__le64 packed_blocks;
	__le64 data_limit;		/* see dd_limit_of() */
};

static inline bool dd_is_label(const struct dd_super *super)
{
	return super->role == DD_ROLE_DATA || super->role == DD_ROLE_SHARED;
}

#define DD_STORED_SETTINGS	56U

struct dd_stored_settings {
	__le64 sequence;
	__le64 present;			/* a bit for each enum dd_setting that has a value */
	__le64 values[DD_STORED_SETTINGS];
};

/*
 * A shared device has a slot for each member: the first sector of a block, sealed with the
 * device's UUID and the slot's number. Only the tools use them, and docs/cluster.md says how.
 */

#define DD_SLOTS		128U

enum dd_slot_state {
	DD_SLOT_VACANT,
	DD_SLOT_ACTIVE,
	DD_SLOT_LEAVING,
	DD_SLOT_LEFT,			/* it keeps its groups, and shares nothing */
	DD_SLOT_FORGOTTEN,		/* its space is being given away, so it must not start */
};

struct dd_slot {
	__le64 state;
	__le64 era;			/* the history of etcd that it has registered in */
	__le64 era_id;
	__le64 revision;		/* of its last transaction there */
	__le64 stamp;			/* that this gave its head: a count << 32, and random bits */
	__u8 uuid[DD_UUID_SIZE];
	char name[DD_NAME_SIZE];	/* these three end with a NUL */
	char host[DD_NAME_SIZE];
	char machine[DD_NAME_SIZE];
};

/*
 * A shared device has no stamp in its label, but one for each member: a __le64 that opens the first
 * sector of a block, sealed with the member's own UUID and its slot's number.
 */

/* The host that last started the volume for writing. Only the tools use this first sector. */
struct dd_owner {
	char host[DD_NAME_SIZE];	/* both end with a NUL, and are empty once it has stopped it */
	char machine[DD_NAME_SIZE];
};

static_assert(sizeof(struct dd_bad_place) * DD_SECTOR_BAD_PLACES == DD_SECTOR_PAYLOAD, "place");
static_assert(sizeof(struct dd_slot) <= DD_SECTOR_PAYLOAD, "slot");
static_assert(sizeof(struct dd_trailer) == DD_SECTOR_SIZE - DD_SECTOR_PAYLOAD, "trailer");
static_assert(sizeof(struct dd_descriptor) == 56, "descriptor");
static_assert(sizeof(struct dd_super) == 448, "superblock");
static_assert(sizeof(struct dd_range) * 4 == DD_SECTOR_PAYLOAD, "range");
static_assert(sizeof(struct dd_stored_settings) <= DD_SECTOR_PAYLOAD, "settings");

DD_END_DECLS

#endif
