// SPDX-License-Identifier: GPL-2.0-or-later
#include "base/compat.h"
#include "base/device.h"
#include "base/hash.h"
#include "base/mode.h"
#include "control/mend.h"
#include "control/task.h"
#include "lookup/packs.h"
#include "meta/damage.h"
#include "meta/fingerprint.h"
#include "meta/map.h"
#include "meta/schedule.h"

static int confirm(const struct dd_buffer *content, u64 fingerprint)
{
	if (!fingerprint)
		return -ENODATA;
	return dd_buffer_matches(content, fingerprint) ? 0 : -EILSEQ;
}

static int check_entry(struct dd_meta *meta, dd_logical_t logical, dd_physical_t block)
{
	struct dd_page *leaf = NULL;
	dd_entry_t entry;
	const int result = dd_map_look(meta, &leaf, logical, 1, false, &entry);

	dd_map_put(meta, leaf);
	if (result < 0)
		return result;
	return dd_entry_refers(entry) && dd_entry_names(entry, block) ? 0 : -ESTALE;
}

/* Under a range lock on one of its entries, which keeps every writer off the block. */
static int rewrite(struct dd_meta *meta, struct dd_cursor *cursor, struct dd_buffer *content)
{
	const dd_physical_t block = content->source;
	bool trusted;
	const u64 stored = dd_fingerprint_read(meta, cursor, block, &trusted);
	/* One that is known to differ has kept its fingerprint, even in a stale page. */
	int err = confirm(content,
			  trusted || dd_damage_of(&meta->damage, block) == DD_FLAW_DIFFERS ? stored : 0);

	if (err || dd_block_is_foreign(meta, cursor, block))
		return err ?: -EPERM;
	err = dd_device_block(meta->base->data, REQ_OP_WRITE | REQ_SYNC, block.n, content->data);
	dd_commit_data_written(meta);
	if (!err) {
		dd_damage_set(meta, block, DD_FLAW_NONE);
		meta->listener->forget(meta, block);
	}
	return err;
}

static int mend_plain(struct dd_control *control, dd_logical_t logical, struct dd_buffer *content)
{
	struct dd_cursor cursor = {};
	struct dd_lock lock = {};
	int err;

	dd_lock_prepare(&lock, logical, 1, true);
	dd_lock_wait(&control->io->locks, &lock);
	err = check_entry(control->meta, logical, content->source) ?:
	      rewrite(control->meta, &cursor, content);
	dd_cursor_release(control->meta, &cursor);
	dd_lock_release(&control->io->locks, &lock);
	return err;
}

/* The state lock keeps any other pack from taking its address meanwhile. */
static int mend_packed(struct dd_control *control, dd_logical_t logical, struct dd_buffer *content)
{
	const unsigned int place = dd_pack_place(content->source.n);
	struct dd_pack_listing listing;

	if (dd_pack_list(control->lookup, content->source, true, &listing) < 0 || place >= listing.places)
		return -ENODATA;
	return confirm(content, listing.fingerprints[place]) ?:
	       dd_task_replace(control, logical, content->source, content);
}

int dd_answer_mend(struct dd_control *control, const struct dd_message *message)
{
	const dd_logical_t logical = dd_logical(message->first);
	struct dd_buffer content = { .source = dd_physical(message->source) };
	int err;

	if (logical.n >= control->base->geo.logical_blocks)
		return -ERANGE;
	content.data = dd_data_alloc(GFP_NOIO);
	if (!content.data)
		return -ENOMEM;
	err = hex2bin(content.data, message->content, DD_BLOCK_SIZE) ?:
	      dd_buffer_hash(control->base, &content) ?:
	      check_entry(control->meta, logical, content.source);
	if (!err && dd_is_packed(content.source.n))
		err = mend_packed(control, logical, &content);
	else if (!err)
		err = mend_plain(control, logical, &content);
	dd_data_free(content.data);
	if (err)
		return err;
	dd_commit_wait(control->meta);
	return dd_is_writable(control->base) ? 0 : -EIO;
}
