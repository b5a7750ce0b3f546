// SPDX-License-Identifier: GPL-2.0-or-later
#include <dm-dedup/pack.h>

#include "base/buffer.h"
#include "base/hash.h"
#include "base/inflight.h"
#include "base/mode.h"
#include "control/inspect.h"
#include "lookup/changes.h"
#include "lookup/packs.h"
#include "lookup/range.h"
#include "meta/cache.h"
#include "meta/commit.h"
#include "meta/damage.h"
#include "meta/fingerprint.h"
#include "meta/group.h"
#include "meta/map.h"
#include "meta/refcount.h"
#include "meta/salvage.h"
#include "meta/super.h"
#include "request/lock.h"

struct inspection {
	struct dd_control *control;
	struct dd_lock lock;
	struct dd_cursor cursor;
	atomic_t *cohort;
	bool by_address;	/* it is known whether a block is protected */
	struct list_head buffers;
	struct dd_pack_listing listing;	/* of the pack that was met last */
	int listed;			/* what dd_pack_list() made of that, or its flaw */
	struct dd_inspected found[DD_COMPARE_BLOCKS];	/* one for each buffer */
};

static struct inspection *create(struct dd_control *control, bool by_address)
{
	struct inspection *job = kzalloc(sizeof(*job), GFP_NOIO);

	if (!job)
		return NULL;
	job->control = control;
	job->by_address = by_address;
	INIT_LIST_HEAD(&job->buffers);
	dd_commit_throttle(control->meta);
	return job;
}

static void begin(struct inspection *job, unsigned int count)
{
	struct dd_control *control = job->control;

	dd_pool_get(&control->base->compare_pool, count, &job->buffers);
	job->cohort = dd_cohort_enter(control->meta);
}

static void end(struct inspection *job)
{
	struct dd_control *control = job->control;

	dd_cursor_release(control->meta, &job->cursor);
	dd_cohort_leave(job->cohort);
	dd_pool_put(&control->base->compare_pool, &job->buffers);
	dd_lock_release(&control->io->locks, &job->lock);
	kfree(job);
}

static void take_up(struct inspection *job, struct dd_buffer *buffer, struct dd_inspected *found)
{
	found->in_use = true;
	found->fingerprint = dd_fingerprint_read(job->control->meta, &job->cursor, found->physical,
						 &found->trusted);
	found->trusted &= found->fingerprint != 0;
	found->flaw = dd_damage_of(&job->control->meta->damage, found->physical);
	buffer->source = found->physical;
}

static int look_up(struct inspection *job, dd_logical_t logical, bool verify)
{
	struct dd_control *control = job->control;
	struct dd_page *leaf = dd_map_find(control->meta, logical);
	struct dd_inspected *found = job->found;
	struct dd_buffer *buffer;

	if (IS_ERR(leaf))
		return PTR_ERR(leaf);
	list_for_each_entry(buffer, &job->buffers, node) {
		const struct dd_span span = dd_span_at(control->lookup, logical);
		const dd_entry_t entry = dd_map_entry(leaf, logical);

		found->logical = logical;
		found->physical = dd_entry_block(entry);
		found->protect = span.protect;
		buffer->tag = span.tag;
		if (dd_entry_is(entry, DD_MAPPED)) {
			take_up(job, buffer, found);
			buffer->wanted = verify || (!found->trusted && !found->flaw);
		}
		logical.n++;
		found++;
	}
	dd_page_put(control->meta, leaf);
	return 0;
}

static int read_wanted(struct inspection *job)
{
	const unsigned int count = dd_buffers_read_and_hash(job->control->base, &job->buffers);

	dd_count(job->control->base, DD_STAT_BLOCKS_HASHED, count);
	return count;
}

/* For a block that has been read. One that is known to differ stays so until it matches. */
static void judge(struct dd_control *control, const struct dd_buffer *buffer,
		  struct dd_inspected *found)
{
	const bool matches = buffer->hashed && found->fingerprint &&
			     dd_buffer_matches(buffer, found->fingerprint);

	if (matches)
		found->flaw = DD_FLAW_NONE;
	else if (dd_damage_of(&control->meta->damage, found->physical) == DD_FLAW_DIFFERS)
		found->flaw = DD_FLAW_DIFFERS;
	else if (!buffer->hashed)
		found->flaw = DD_FLAW_UNREADABLE;
	else
		found->flaw = found->trusted ? DD_FLAW_DIFFERS : DD_FLAW_NONE;
	found->checked = matches || found->flaw;
	found->unrecorded = !dd_damage_set(control->meta, found->physical, found->flaw);
}

/* A sound block's fingerprint may be missing, or still private although its range no longer is. */
static void renew(struct inspection *job, const struct dd_buffer *buffer, struct dd_inspected *found)
{
	const u64 stored = found->fingerprint;
	struct dd_control *control = job->control;

	if (found->flaw || (!job->by_address && (READ_ONCE(control->lookup->ranges.any_protected) ||
						 control->base->is_pool)))
		return;
	if (job->by_address || !found->checked)
		found->fingerprint = dd_buffer_fingerprint(buffer, found->protect);
	if (found->trusted && found->fingerprint == stored)
		return;
	if (dd_is_writable(control->base))
		dd_fingerprint_renew(control->meta, &job->cursor, found->physical,
				     found->fingerprint);
	if (found->trusted)
		dd_changes_note(control->lookup, found->logical, 1);
}

/* A crash may have taken them, and without them no write finds the pack. */
static void renew_anchors(struct inspection *job)
{
	const struct dd_pack_listing *listing = &job->listing;
	const dd_physical_t head = dd_physical(dd_pack_head(listing->pack));
	const unsigned int length = dd_pack_length(listing->pack);
	struct dd_meta *meta = job->control->meta;
	unsigned int i;

	for (i = 0; i < length && dd_is_writable(meta->base); i++) {
		const u64 anchor = listing->fingerprints[dd_pack_anchor(listing->places, length, i)];
		bool trusted;

		if (dd_fingerprint_read(meta, &job->cursor, dd_physical_add(head, i), &trusted) != anchor ||
		    !trusted)
			dd_fingerprint_renew(meta, &job->cursor, dd_physical_add(head, i), anchor);
	}
}

/* Both return how many blocks they have read. */
static int list_packed(struct inspection *job, struct dd_buffer *buffer, struct dd_inspected *found)
{
	const unsigned int place = dd_pack_place(found->physical.n);
	struct dd_control *control = job->control;
	int read = 0;

	if (dd_damage_of(&control->meta->damage, dd_home_of(found->physical)))
		return 0;
	if (job->listing.pack != dd_pack_of(found->physical.n)) {
		job->listed = dd_pack_list(control->lookup, found->physical, true, &job->listing);
		read = job->listed != 0;
		if (job->listed > 0)
			renew_anchors(job);
	}
	if (job->listed >= 0) {
		found->in_use = place < job->listing.places;
		found->fingerprint = job->listing.fingerprints[place];
		return read;
	}
	found->in_use = !dd_block_read(control->lookup, found->physical, buffer->data) &&
			!dd_buffer_hash(control->base, buffer);
	found->fingerprint = dd_buffer_fingerprint(buffer, false);
	return 1;
}

static int verify_packed(struct inspection *job, struct dd_inspected *found)
{
	const bool is_new = job->listing.pack != dd_pack_of(found->physical.n);

	if (is_new)
		job->listed = dd_pack_verify(job->control->lookup, found->physical);
	job->listing.pack = dd_pack_of(found->physical.n);
	found->in_use = true;
	found->checked = true;
	found->flaw = job->listed;
	found->unrecorded = !dd_damage_set(job->control->meta, dd_home_of(found->physical), found->flaw);
	return is_new * dd_pack_length(found->physical.n);
}

int dd_inspect(struct dd_control *control, dd_logical_t first, unsigned int count, bool verify,
	       dd_report_fn *report, void *context)
{
	struct inspection *job = create(control, true);
	struct dd_inspected *found;
	struct dd_buffer *buffer;
	int result;

	if (!job)
		return -ENOMEM;
	dd_lock_prepare(&job->lock, first, count, false);
	dd_lock_wait(&control->io->locks, &job->lock);
	begin(job, count);
	result = look_up(job, first, verify) ?: read_wanted(job);

	found = job->found;
	list_for_each_entry(buffer, &job->buffers, node) {
		if (buffer->wanted) {
			judge(control, buffer, found);
			renew(job, buffer, found);
		} else if (result >= 0 && dd_is_packed(found->physical.n)) {
			result += verify ? verify_packed(job, found) : list_packed(job, buffer, found);
		}
		if (found->in_use)
			report(found, context);
		found++;
	}
	end(job);
	return result;
}

/* The bar keeps writes off a block, but it may be freed, and then discarded below. */
static bool is_freed(struct inspection *job, const struct dd_inspected *found)
{
	if (dd_ref_read(job->control->meta, &job->cursor, found->physical) ||
	    dd_any_counts_spoiled(job->control->meta))
		return false;
	dd_damage_set(job->control->meta, found->physical, DD_FLAW_NONE);
	return true;
}

/* The bar keeps its head from being taken again, so a pack that is there afterwards was all along. */
static int scrub_pack(struct inspection *job, dd_physical_t pack, struct dd_inspected *found,
		      dd_report_fn *report, void *context)
{
	found->flaw = dd_pack_verify(job->control->lookup, pack);
	found->checked = true;
	found->tail = dd_pack_length(pack.n) - 1;
	dd_count(job->control->base, DD_STAT_BLOCKS_HASHED, found->tail + 1);
	if (!is_freed(job, found)) {
		found->unrecorded = !dd_damage_set(job->control->meta, found->physical, found->flaw);
		if (!is_freed(job, found))
			report(found, context);
	}
	return found->tail + 1;
}

/* Returns the pack that a block heads, or 0. */
static dd_physical_t pack_at(struct inspection *job, dd_physical_t block)
{
	unsigned int places = 0;

	if (dd_may_have_packs(job->control->meta))
		dd_ref_identify(job->control->meta, &job->cursor, &block, &places);
	return places ? block : dd_physical(0);
}

static int inspect_barred(struct inspection *job, dd_physical_t first, u64 wanted,
			  dd_report_fn *report, void *context)
{
	struct dd_buffer *buffer;
	unsigned int i = 0;
	int read;

	list_for_each_entry(buffer, &job->buffers, node) {
		job->found[i].physical = dd_physical_add(first, i);
		buffer->wanted = wanted & BIT_ULL(i) && !pack_at(job, job->found[i].physical).n;
		if (buffer->wanted)
			take_up(job, buffer, &job->found[i]);
		i++;
	}
	read = read_wanted(job);

	i = 0;
	list_for_each_entry(buffer, &job->buffers, node) {
		const dd_physical_t pack = wanted & BIT_ULL(i) && !buffer->wanted ?
					   pack_at(job, job->found[i].physical) : dd_physical(0);
		struct dd_inspected *found = &job->found[i++];

		if (pack.n)
			read += scrub_pack(job, pack, found, report, context);
		if (is_freed(job, found) || !buffer->wanted)
			continue;
		judge(job->control, buffer, found);
		/* Again, since a drop that came before the verdict has left it on record. */
		if (found->flaw && is_freed(job, found))
			continue;
		renew(job, buffer, found);
		report(found, context);
	}
	return read;
}

int dd_inspect_physical(struct dd_control *control, dd_physical_t first, u64 wanted,
			dd_report_fn *report, void *context)
{
	struct inspection *job = create(control, false);
	u64 settled;
	int result;

	if (!job)
		return -ENOMEM;
	begin(job, DD_COMPARE_BLOCKS);
	result = dd_ref_bar_writes(control->meta, &job->cursor, first, &settled);
	if (!result) {
		result = inspect_barred(job, first, wanted & settled, report, context);
		dd_inflight_lift_bar(&control->meta->inflight);
	}
	end(job);
	return result;
}
