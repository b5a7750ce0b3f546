/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The table line and the messages.
 *
 *   <data device> <metadata device | -> [<#words> <key> <value>...]
 *
 * Every message may be repeated without harm. Replies are lines of words.
 *
 *   stats                 "<key> <value>" for each counter
 *   get [<key>]           "<key> <value> <source> <value in force>" for each setting, or one;
 *                         the last differs from the second only for `auto`
 *   set <key> <value>     changes a setting until the volume stops or its table is replaced
 *   store <key> <value>   does so and stores it on the volume; EROFS if that cannot be written
 *   unset <key>           removes a setting's stored and live values; EROFS as for store
 *   rename <name>         stores the volume's name, and leaves the mapped device's; EROFS likewise
 *   cause                 "mode <sentence>" if an error has ended writing, and "error <sentence>"
 *                         for the last request that failed. It needs no I/O.
 *   incidents             "<failed_write | full | mode | damage> <count> <seconds since 1970> <sentence>" for
 *                         the last incident of each kind that is on record. It needs no I/O. A new one
 *                         raises an event: the first at once, and then at most one in DD_INCIDENT_SECONDS.
 *   clear-incidents       empties that record, durably; EROFS if the table is read-only or the mode is fail
 *   trim <physical>       discards the free blocks of this block's group on the data device, whatever
 *                         `discard_passdown` is. Answers "blocks <discarded>", then "next <physical>", which
 *                         is 0 after the last group. EOPNOTSUPP if the device takes no discards, EBUSY during a recount.
 *   map <first> <count>   "<logical> <physical> <blocks> <references>" for each mapped extent
 *                         among these logical blocks, then "next <logical>": go on from there
 *                         unless it is first + count. <physical> is "lost" if reads fail, and
 *                         <references> is 0 then and while the extent awaits a recount.
 *                         Neighbouring lines may continue each other.
 *
 * Growing and cloning. Both give EBUSY until the recount has ended, and EROFS under `blockdev --setro`.
 *
 *   sizes                 "<logical> <data> <metadata>": the blocks of the volume and of its devices. While
 *                         a limit is in force, that is a fourth word.
 *   grow <logical> <data> <metadata>
 *                         plans new sizes, which take effect when a table of that length is resumed.
 *                         EINVAL if dd_growth_fault() objects, a device is too small, or <data> passes the limit.
 *   clone <from> <to> <count>
 *                         makes the second range read as the first, by reference, whatever it held.
 *                         Protected blocks are copied. Answers "next <blocks done>". EINVAL if they overlap.
 *
 * Shrinking. What lies on the data device from the limit on is the tail. All give EINVAL on a cluster's member.
 * They give EBUSY during a recount, but for `referrers`, and a `limit` that is raised or lifted.
 *
 *   limit <blocks>        stores the limit, durably, or with 0 lifts it. From then on nothing is allocated in the
 *                         tail, and no duplicate is shared with it. It lapses once the device is seen to be no
 *                         larger. ENOSPC if what is in use would not fit, beside the reserves.
 *   beyond <physical>     "<blocks of data> <of those, in packs> <map pages>" that are in use in some groups of the data
 *                         device from this block on, then "next <physical>", which is 0 after the last
 *   referrers <first> <count> <physical> <blocks>
 *                         "<logical> <physical> <blocks>" where these logical blocks map to those physical ones,
 *                         then "next <logical>". A pack counts as lying where its last block does.
 *   evacuate <first> <count> ...
 *                         up to DD_SHARE_RUNS runs, each of up to DD_STEP_BLOCKS logical blocks. Moves what they
 *                         have in the tail, and packs whole. A block that was moved for another address is shared
 *                         again, provided that no other group's blocks have been moved since. EIO at a bad block.
 *   evacuate-map <logical>
 *                         moves some of the map's pages out of the tail, from 0 at first. Answers "next <logical>",
 *                         which is 0 after the last.
 *   shrink <logical> <data>
 *                         plans smaller sizes, which take effect if the next table that is resumed has that length.
 *                         <data> is the present size or the limit. Until that resume, writes beyond <logical> fail.
 *                         ENOTEMPTY if data or a range lies beyond <logical>, and ETXTBSY if the tail is in use.
 *                         EBUSY also if it cannot tell yet.
 *
 * Streams and ranges. A label travels as hexadecimal bytes.
 *
 *   streams               "<number> <first> <count> <slice | range | protect> <label | ->" and the
 *                         DD_STREAM_COUNTERS in order, for each range and each slice that has had I/O
 *   range add <label> <first> <count> [protect]
 *                         EINVAL if dd_range_fault() objects, ENOSPC past DD_MAX_RANGES
 *   range remove <label>  ENOENT if there is none
 *   unshare <first> <count>
 *                         writes a protected range's data again, which unshares it; ends with "next"
 *
 * For the background pass. The kernel proves every step, so none can lose data.
 *
 *   uuid                  the volume's UUID
 *   secret                64 hexadecimal digits that key the fingerprints which leave the volume, or
 *                         "none" until the volume has been started for writing
 *   commit                does what a flush does
 *   cursor                "<history> <generation>": names this moment, for `changed`
 *   changed <history> <generation> <first> <count>
 *                         "<logical> <blocks>" for the parts that may have changed since that moment,
 *                         then "next". Whole regions, and all that have a leaf if the history is not
 *                         the volume's, as after a crash. Sharing is no change, but moving and
 *                         discarding are, even if the leaf has been freed since.
 *   fingerprints <first> <count>
 *                         "<logical> <physical> <references> <fingerprint in hex>" for each mapped
 *                         block outside protected ranges, then "next". It reads and hashes those whose
 *                         stored fingerprint is missing or stale; a bad one is left out.
 *   verify <first> <count> [sums]
 *                         reads mapped blocks; "<logical> <physical> <differs | unreadable>" for each
 *                         bad one, then "next". It keeps the record of bad blocks as `scrub` does,
 *                         and with `sums` adds that message's "blocks" line.
 *   heat <slot>           drains the access counters from this slot on, 0 at first:
 *                         "<region> <blocks read in sequence> <blocks read at random> <blocks written>
 *                         <seconds since the last write>", then "next <slot>", which is 0 after the last. A region may come twice.
 *                         A read of DD_LONG_READ_BLOCKS or more counts as in sequence.
 *   share <logical> <physical> <count> ... [whole]
 *                         up to DD_SHARE_RUNS runs, with DD_STEP_BLOCKS blocks in all. Points each logical
 *                         block at its physical one if their bytes are equal. Answers one line a run,
 *                         with a letter a block: s shared now, k it already was, d differs or the physical
 *                         block is free or protected, or either is bad, u the logical one is unmapped or protected,
 *                         b busy: being written or awaiting the recount. With `whole`, a run is shared only if
 *                         all of it can be, and otherwise e stands for s.
 *   move <first> <count> [<physical>]
 *                         copies up to DD_STEP_BLOCKS mapped blocks to new space, unshared; ends with
 *                         "next". ENOSPC if there is no room. With <physical> it keeps to one region, and
 *                         takes the blocks from there on, or gives ENOSPC unless all are free and in one group.
 *   free <physical>       "<physical> <blocks>" for the free runs from this block on, within its group,
 *                         then "next <physical>", which is the same block if there are no more groups.
 *
 * Compression. Wherever a message pairs a logical block with a physical one, that may be the address of
 * a packed block; see format.h. Its references are then all those into its pack, and `map` adds a fifth
 * word: how many places the pack has, or 0 while it awaits a recount. `share` takes packed blocks on
 * either side, and `move` and `unshare` unpack them. The record of bad blocks and `scrub` know a pack
 * by its head block.
 *
 *   pack <region> <mask> <mask> [all | try]
 *                         compresses the blocks of a region that the masks name, in order, be they plain or
 *                         packed. The masks are as for `pin`. Holes and protected or bad blocks are passed
 *                         over, and blocks with one physical block get one place. It makes a pack only
 *                         if that saves an eighth, or with `all` a block. Other references keep the old
 *                         block. Answers "<blocks packed> <blocks that their packs take> <blocks that did not
 *                         gain> <blocks left for lack of space>". Packing is no change for `changed`,
 *                         and may use half of the reserves. EPERM unless `compression` is on, and EBUSY
 *                         during a recount. With `try` it only answers, whatever `compression` is.
 *   unpacked              clears the feature bit of packs; EBUSY if there are any, or a recount
 *
 * Pools; these give EINVAL on any other volume, and `range add` does on a pool. What the first two say lasts
 * until the pool stops, and they need no I/O. A range begins at a multiple of DD_DISK_ALIGNMENT.
 *
 *   disk <first> <count> <domain> <quota> <label | ->
 *                         tells of a disk or a snapshot, or changes the one that begins there; a count of 0
 *                         forgets it. What lies outside all of them is in domain 0. The domain is below
 *                         DD_TABLE_DOMAIN, and must not change while the range holds data. Up to DD_MAX_RANGES
 *                         with a label are streams. A quota other than 0 fails, with ENOSPC and at once, a
 *                         write that would map more blocks than that; writes in flight may exceed it together.
 *                         EINVAL if it overlaps another, and ENOSPC past DD_MAX_DISKS.
 *   disks-known           until this, all that hashes, shares or copies stored data gives EBUSY, as does `arm`
 *   held <first>          goes on counting a disk's mapped blocks, which writes keep up from then on.
 *                         Answers "<blocks> <1 once all are counted, else 0>". A quota goes by those counted.
 *   arm <from> <to> <count>
 *                         begins a snapshot into a range that is empty, and of the same domain. Nothing may be
 *                         writing to <from>. From then on, a write or a discard there first clones its leaf.
 *                         EBUSY during a recount, EEXIST if <to> is armed, and ENOSPC past DD_MAX_ARMED.
 *   copy <to>             clones more of the rest, and answers "next <blocks done>". If some part could not be
 *                         cloned, now or before a write, it gives that error, such as ENOSPC. ENOENT unless armed.
 *   disarm <to>           ends that, finished or not. The snapshot is durable after the next commit.
 *   differs <base> <first> <count>
 *                         "<logical> <blocks> <data | hole>" where the entries from <first> on are not those
 *                         from <base> on, then "next <logical>". The two lie whole regions apart. A lost block
 *                         counts as data that differs. It works on any volume.
 *
 * Damage. A block that differs from its fingerprint, or cannot be read, goes on record, durably. It
 * leaves the record when it is found sound, is overwritten or is freed.
 *
 *   scrub <first> <count> reads the blocks in use among these physical ones, each once. Answers
 *                         "<physical> <differs | unreadable>" for each bad one, then "blocks <checked>
 *                         <unchecked> <unrecorded>", then "next <physical>". Bad ones count as checked.
 *                         Unchecked ones had no fingerprint to rely on, and now have one if the volume
 *                         can be written. Unrecorded ones are bad, and the record has no room for
 *                         them. EBUSY while a recount is under way.
 *   verified <checked> <unchecked> <unrecorded> <lost>
 *                         keeps the sums of a whole scrub that ends now, and the number of lost
 *                         logical blocks. They are stored if the volume can be written.
 *   mend <logical> <physical> <4096 bytes in hexadecimal>
 *                         puts that content back, durably, if it matches the block's fingerprint. A plain
 *                         block is mended for all its sharers, and a packed one for this address. ESTALE
 *                         if the entry names another block, EILSEQ if the content does not match, ENODATA
 *                         if there is no fingerprint to go by, and EPERM for another member's block.
 *   damage <physical>     "<physical> <blocks> <differs | unreadable>" for what is on record from this
 *                         block on, then "next <physical>", which is 0 after the last. It needs no I/O.
 *
 * Blocks that these free count as free after the next commit or flush. Messages that need I/O fail
 * with EAGAIN while the volume is suspended, and those that write with EROFS if it cannot be written.
 * A range that ends beyond the volume gives ERANGE.
 *
 * For a cluster; all but the first give EINVAL on any other volume. Each change is durable when its
 * message returns. `map` also takes a range of the ledger, from DD_LEDGER_BASE on.
 *
 *   member                "none", or "<slot> <blocks that writes can take now> <foreign blocks that
 *                         are in use with no hold>". Only a repair leaves any of those.
 *   groups <first> <count>
 *                         "<group> <grant> <blocks used> <references> <ledger entries> <1 if it
 *                         awaits the recount, else 0>" for each that is granted or used; then "next"
 *   grant <group> <foreign | own | draining>
 *                         EBUSY if the group awaits the recount, or would become foreign with a block
 *                         in use that is not pinned. Pins then become holds, and the other way round.
 *   pin | unpin | hold | release <chunk> <mask> ...
 *                         up to DD_LEDGER_CHUNKS chunks. A mask has 64 hexadecimal digits, each for four
 *                         blocks, lowest first. Answers a mask a chunk: those that are now as asked.
 *                         None are if the group awaits the recount or has the wrong grant.
 *     pin, unpin          for the volume's own groups. Only a block in use that is not being written
 *                         is pinned. Its data is then durable, and stays as it is.
 *     hold, release       for foreign groups. `share` and writes can link to a held block. Only a block
 *                         with no other reference is released, and no cache knows it afterwards.
 *                         Pinning and holding give ENOSPC before they take the last room for map pages.
 */
#ifndef DM_DEDUP_PROTOCOL_H
#define DM_DEDUP_PROTOCOL_H

#include "layout.h"
#include "settings.h"

DD_BEGIN_DECLS

#define DD_TARGET_NAME		"dedup"
#define DD_REGION_BLOCKS	DD_MAP_SLOTS
#define DD_STEP_BLOCKS		256U
#define DD_LONG_READ_BLOCKS	4U
#define DD_SHARE_RUNS		32U
#define DD_CHUNK_BLOCKS		256U
#define DD_INCIDENT_SECONDS	5U
#define DD_MAX_ARMED		64U
#define DD_LEDGER_CHUNKS	24U
#define DD_MASK_DIGITS		(DD_CHUNK_BLOCKS / 4)

struct dd_table_line {
	const char *data;
	const char *metadata;	/* NULL for "-" */
	struct dd_layer settings;
};

enum dd_verb {
	DD_MSG_STATS,
	DD_MSG_GET,
	DD_MSG_SET,
	DD_MSG_STORE,
	DD_MSG_MAP,
	DD_MSG_STREAMS,
	DD_MSG_RANGE_ADD,
	DD_MSG_RANGE_REMOVE,
	DD_MSG_UNSHARE,
	DD_MSG_MOMENT,
	DD_MSG_CHANGED,
	DD_MSG_FINGERPRINTS,
	DD_MSG_VERIFY,
	DD_MSG_HEAT,
	DD_MSG_SHARE,
	DD_MSG_MOVE,
	DD_MSG_UUID,
	DD_MSG_COMMIT,
	DD_MSG_SIZES,
	DD_MSG_GROW,
	DD_MSG_CLONE,
	DD_MSG_UNSET,
	DD_MSG_RENAME,
	DD_MSG_CAUSE,
	DD_MSG_SECRET,
	DD_MSG_SCRUB,
	DD_MSG_VERIFIED,
	DD_MSG_DAMAGE,
	DD_MSG_FREE,
	DD_MSG_PACK,
	DD_MSG_UNPACKED,
	DD_MSG_MEND,
	DD_MSG_DIFFERS,
	DD_MSG_DISK,
	DD_MSG_DISKS_KNOWN,
	DD_MSG_HELD,
	DD_MSG_ARM,
	DD_MSG_COPY,
	DD_MSG_DISARM,
	DD_MSG_INCIDENTS,
	DD_MSG_CLEAR_INCIDENTS,
	DD_MSG_TRIM,
	DD_MSG_LIMIT,
	DD_MSG_BEYOND,
	DD_MSG_REFERRERS,
	DD_MSG_EVACUATE,
	DD_MSG_EVACUATE_MAP,
	DD_MSG_SHRINK,
	DD_MSG_MEMBER,
	DD_MSG_GROUPS,
	DD_MSG_GRANT,
	DD_MSG_PIN,
	DD_MSG_UNPIN,
	DD_MSG_HOLD,
	DD_MSG_RELEASE,
};

struct dd_share_run {
	__u64 logical;
	__u64 physical;
	__u64 count;
};

/* Some of the blocks from chunk * DD_CHUNK_BLOCKS on. */
struct dd_chunk {
	__u64 number;
	__u8 mask[DD_CHUNK_BLOCKS / 8];
};

static inline bool dd_chunk_has(const struct dd_chunk *chunk, unsigned int i)
{
	return ((chunk->mask[i / 8] >> (i % 8)) & 1) != 0;
}

static inline void dd_chunk_add(struct dd_chunk *chunk, unsigned int i)
{
	chunk->mask[i / 8] |= (__u8)(1U << (i % 8));
}

/* False unless @text is exactly a mask. */
bool dd_mask_parse(const char *text, struct dd_chunk *chunk);
void dd_mask_print(const struct dd_chunk *chunk, char text[DD_MASK_DIGITS + 1]);

extern const char *const dd_grant_names[DD_GRANT_COUNT];

/* What a whole scrub found. */
struct dd_verified {
	__u64 checked;
	__u64 unchecked;
	__u64 unrecorded;
	__u64 lost;
};

/* Only its content points into argv, which the reply overwrites. */
struct dd_message {
	enum dd_verb verb;
	int setting;	/* -1 for all */
	__u64 value;
	__u64 first;
	__u64 count;
	__u64 source;
	__u64 quota;
	const char *content;	/* a block, in hexadecimal */
	struct dd_geometry sizes;
	__u64 history;
	__u64 generation;
	struct dd_range range;
	struct dd_verified verified;
	unsigned int runs;
	unsigned int chunks;
	union {
		struct dd_share_run run[DD_SHARE_RUNS];
		struct dd_chunk chunk[DD_LEDGER_CHUNKS];
		char name[DD_NAME_SIZE];
	};
};

/* Both return NULL, or a constant sentence that names the mistake. */
const char *dd_parse_table_line(unsigned int argc, char *const *argv, struct dd_table_line *line);
const char *dd_parse_message(unsigned int argc, char *const *argv, struct dd_message *message);

DD_END_DECLS

#endif
