// SPDX-License-Identifier: GPL-2.0-or-later
#include "base/buffer.h"
#include "base/compat.h"
#include "base/device.h"
#include "base/mode.h"
#include "lookup/packs.h"
#include "lookup/sample.h"
#include "lookup/sketches.h"
#include "meta/cache.h"
#include "meta/fingerprint.h"
#include "meta/refcount.h"

/* After this many hits a page is being followed, and the next ones are fetched. */
#define FOLLOWING_HITS	8
#define PAGES_AHEAD	2
/* Beyond these, the rebuild rests for as long as it works. */
#define EAGER_GROUPS	256

static struct dd_sketches *sketches_of(struct dd_lookup *lookup)
{
	return rcu_dereference(lookup->sketches);
}

void dd_sample_replace(struct dd_lookup *lookup, dd_physical_t block, u64 old, u64 new)
{
	const u64 page = block.n / DD_FINGERPRINT_SLOTS;

	rcu_read_lock();
	if (old)
		dd_sample_withdraw(&sketches_of(lookup)->samples, old, page);
	if (new)
		dd_sample_offer(&sketches_of(lookup)->samples, new, page);
	rcu_read_unlock();
}

static u64 groups_in_use(struct dd_lookup *lookup)
{
	return min(dd_groups(&lookup->base->geo),
		   READ_ONCE(lookup->meta->groups.pages) * DD_DIRECTORY_GROUPS);
}

static struct dd_fetched *slot_of(struct dd_lookup *lookup, u64 page)
{
	return &lookup->sampler.fetched[page % DD_FETCHED_SLOTS];
}

/* Whether most of the page is still among the neighbours. */
static bool is_fetched(struct dd_lookup *lookup, u64 page)
{
	const u64 room = READ_ONCE(lookup->budget.shares.neighbours) / sizeof(u64) /
			 DD_FINGERPRINT_SLOTS;
	const struct dd_fetched *fetched = slot_of(lookup, page);

	return READ_ONCE(fetched->page) == page + 1 &&
	       (u32)atomic_read(&lookup->sampler.fetches) - READ_ONCE(fetched->number) < room / 2;
}

/* A freed block keeps its fingerprint, which must not hide a live copy. */
static void find_freed(struct dd_lookup *lookup, struct dd_cursor *cursor, u64 first,
		       unsigned long *freed, unsigned long *in_packs)
{
	const struct dd_place place = dd_place_of(&lookup->base->geo, first, DD_USE_DATA);
	unsigned int slot;

	bitmap_zero(freed, DD_FINGERPRINT_SLOTS);
	bitmap_zero(in_packs, DD_FINGERPRINT_SLOTS);
	if (dd_group_seek(lookup->meta, cursor, place.group) ||
	    dd_group_is_suspect(cursor, place.group) ||
	    dd_ref_seek(lookup->meta, cursor, place))
		return;
	mutex_lock(&cursor->table->lock);
	for (slot = 0; slot < DD_FINGERPRINT_SLOTS; slot++) {
		const u32 count = dd_count_get(cursor->table->data, place.slot % DD_COUNT_SLOTS + slot);

		if (!count)
			__set_bit(slot, freed);
		else if (dd_count_is_tail(count))
			bitmap_set(in_packs, slot - !!slot, 1 + !!slot);
	}
	mutex_unlock(&cursor->table->lock);
}

void dd_fingerprints_visit(struct dd_lookup *lookup, struct dd_cursor *cursor, u64 page,
			   dd_visit_fn *visit, void *context)
{
	const u64 first = page * DD_FINGERPRINT_SLOTS;
	DECLARE_BITMAP(freed, DD_FINGERPRINT_SLOTS);
	DECLARE_BITMAP(in_packs, DD_FINGERPRINT_SLOTS);
	unsigned int slot;

	if (first / DD_GROUP_BLOCKS >= groups_in_use(lookup))
		return;
	find_freed(lookup, cursor, first, freed, in_packs);
	if (dd_fingerprint_seek(lookup->meta, cursor, dd_physical(first)))
		return;
	mutex_lock(&cursor->table->lock);
	rcu_read_lock();
	for (slot = 0; slot < DD_FINGERPRINT_SLOTS; slot++) {
		const u64 fingerprint = dd_fingerprint_get(cursor->table->data, slot);

		if (fingerprint && test_bit(slot, freed))
			dd_sample_replace(lookup, dd_physical(first), fingerprint, 0);
		else if (fingerprint)
			visit(lookup, dd_physical(first + slot), fingerprint, test_bit(slot, in_packs),
			      context);
	}
	rcu_read_unlock();
	mutex_unlock(&cursor->table->lock);
	dd_count(lookup->base, DD_STAT_NEIGHBOURHOODS, 1);
}

static void add_neighbour(struct dd_lookup *lookup, dd_physical_t block, u64 fingerprint, bool in_pack,
			  void *unused)
{
	dd_neighbour_add(&sketches_of(lookup)->neighbours, fingerprint, block.n);
}

static void fetch(struct dd_lookup *lookup, struct dd_cursor *cursor, u64 page,
		  struct dd_allowance *allowance)
{
	struct dd_fetched *fetched = slot_of(lookup, page);

	allowance->pages--;
	allowance->has_learnt = true;
	dd_fingerprints_visit(lookup, cursor, page, add_neighbour, NULL);
	WRITE_ONCE(fetched->hits, 0);
	WRITE_ONCE(fetched->number, atomic_inc_return(&lookup->sampler.fetches));
	WRITE_ONCE(fetched->page, page + 1);
}

static void follow(struct dd_lookup *lookup, struct dd_cursor *cursor, u64 page,
		   struct dd_allowance *allowance)
{
	struct dd_fetched *fetched = slot_of(lookup, page);
	const u32 hits = READ_ONCE(fetched->hits) + 1;
	u64 next;

	WRITE_ONCE(fetched->hits, hits);
	if (hits % FOLLOWING_HITS)
		return;
	for (next = page + 1; next <= page + PAGES_AHEAD && allowance->pages; next++)
		if (!is_fetched(lookup, next))
			fetch(lookup, cursor, next, allowance);
}

static u64 neighbour(struct dd_lookup *lookup, u64 fingerprint)
{
	u64 block;

	rcu_read_lock();
	block = dd_neighbour_find(&sketches_of(lookup)->neighbours, fingerprint);
	rcu_read_unlock();
	return block;
}

static bool find_sample(struct dd_lookup *lookup, u64 fingerprint, u64 *page)
{
	bool found;

	rcu_read_lock();
	found = dd_sample_find(&sketches_of(lookup)->samples, fingerprint, page);
	rcu_read_unlock();
	return found;
}

bool dd_sample_knows(struct dd_lookup *lookup, u64 fingerprint)
{
	u64 page;

	return neighbour(lookup, fingerprint) || find_sample(lookup, fingerprint, &page);
}

static noinline_for_stack dd_physical_t match_in_pack(struct dd_lookup *lookup, dd_physical_t pack,
						      u64 fingerprint, struct dd_allowance *allowance)
{
	struct dd_pack_listing listing;
	const int read = dd_pack_list(lookup, pack, allowance->packs, &listing);
	unsigned int place = 0, i;

	allowance->packs -= read && allowance->packs;
	if (read < 0)
		return dd_physical(0);
	while (place < listing.places && listing.fingerprints[place] != fingerprint)
		place++;
	if (place == listing.places)
		return dd_physical(0);

	if (read || !neighbour(lookup, listing.fingerprints[(place + 1) % listing.places])) {
		rcu_read_lock();
		for (i = 0; i < listing.places; i++)
			add_neighbour(lookup, dd_home_of(pack), listing.fingerprints[i], true, NULL);
		rcu_read_unlock();
		allowance->has_learnt = true;
	}
	return dd_physical_add(pack, place);
}

dd_physical_t dd_sample_match(struct dd_lookup *lookup, struct dd_cursor *cursor, u64 fingerprint,
			      struct dd_allowance *allowance)
{
	u64 block = neighbour(lookup, fingerprint), page;
	const bool sampled = allowance->pages && find_sample(lookup, fingerprint, &page);
	dd_physical_t found;
	unsigned int places;

	/* The sample is kept up to date, and the neighbours are not. */
	if (sampled && (!block || block / DD_FINGERPRINT_SLOTS != page)) {
		fetch(lookup, cursor, page, allowance);
		block = neighbour(lookup, fingerprint);
	}
	found = dd_physical(block);
	if (!block || !dd_groups_reach(lookup->meta, found) ||
	    dd_ref_identify(lookup->meta, cursor, &found, &places) <= 0)
		return dd_physical(0);
	follow(lookup, cursor, block / DD_FINGERPRINT_SLOTS, allowance);
	return places ? match_in_pack(lookup, found, fingerprint, allowance) : found;
}

static void offer_page(struct dd_lookup *lookup, const void *data, u64 first, bool has_gaps)
{
	DECLARE_BITMAP(freed, DD_FINGERPRINT_SLOTS) = {};
	DECLARE_BITMAP(in_packs, DD_FINGERPRINT_SLOTS);
	struct dd_cursor cursor = {};
	unsigned int slot;

	if (has_gaps)
		find_freed(lookup, &cursor, first, freed, in_packs);
	dd_cursor_release(lookup->meta, &cursor);
	for_each_clear_bit(slot, freed, DD_FINGERPRINT_SLOTS)
		dd_sample_replace(lookup, dd_physical(first), 0, dd_fingerprint_get(data, slot));
	cond_resched();
}

/* Past the cache, which it would flush, and in one request. A cached page may be newer. */
static void offer_pages(struct dd_lookup *lookup, u64 group, u64 written, u32 used)
{
	/* Counts are worth reading only where much has been freed. */
	const bool has_gaps = used < hweight64(written) * DD_FINGERPRINT_SLOTS / 16 * 15;
	const u64 first = dd_table_area(&lookup->base->geo, group) + DD_TABLE_FINGERPRINTS;
	struct dd_buffer *buffer;
	struct dd_batch batch;
	LIST_HEAD(buffers);
	bool readable;

	dd_pool_get(&lookup->base->compare_pool, hweight64(written), &buffers);
	dd_batch_init(&batch, lookup->base, lookup->base->metadata, REQ_OP_READ | REQ_META);
	list_for_each_entry(buffer, &buffers, node) {
		buffer->source = dd_physical(first + __ffs64(written));
		written &= written - 1;
		dd_batch_add(&batch, buffer->source.n, buffer->data, DD_FINGERPRINT_PAGES);
		dd_count(lookup->base, DD_STAT_METADATA_READS, 1);
	}
	readable = !dd_batch_wait(&batch);

	list_for_each_entry(buffer, &buffers, node) {
		const struct dd_page_id id = {
			dd_table_index(group, buffer->source.n - first), DD_KIND_FINGERPRINTS, 0
		};
		struct dd_page *cached = dd_page_peek(lookup->meta, id);

		if (cached) {
			mutex_lock(&cached->lock);
			memcpy(buffer->data, cached->data, DD_BLOCK_SIZE);
			mutex_unlock(&cached->lock);
		} else if (!readable || dd_page_bad_sectors(buffer->data, lookup->base->seed,
							    buffer->source.n, id)) {
			continue;
		}
		dd_page_put(lookup->meta, cached);
		offer_page(lookup, buffer->data, id.index * DD_FINGERPRINT_SLOTS, has_gaps);
	}
	dd_pool_put(&lookup->base->compare_pool, &buffers);
}

static void sample_group(struct dd_lookup *lookup, u64 group)
{
	struct dd_descriptor desc = {};
	struct dd_cursor cursor = {};

	if (!dd_group_seek(lookup->meta, &cursor, group))
		desc = dd_group_descriptor(cursor.directory, group);
	dd_cursor_release(lookup->meta, &cursor);
	if (desc.fingerprints_written && (desc.data_used || desc.flags))
		offer_pages(lookup, group, le64_to_cpu(desc.fingerprints_written),
			    le32_to_cpu(desc.data_used));
}

/* With the lock held. */
static bool has_work(struct dd_lookup *lookup)
{
	return lookup->sampler.running && lookup->sampler.next_group < lookup->sampler.end_group &&
	       dd_is_writable(lookup->base) &&
	       dd_setting(lookup->base, DD_SET_POLICY) != DD_POLICY_OFF;
}

static void run_sampler(struct work_struct *work)
{
	struct dd_lookup *lookup = container_of(work, struct dd_lookup, sampler.work.work);
	struct dd_sampler *sampler = &lookup->sampler;
	const unsigned long start = jiffies;
	bool go;
	u64 group;

	spin_lock(&sampler->lock);
	go = has_work(lookup);
	group = sampler->next_group;
	spin_unlock(&sampler->lock);
	if (go)
		sample_group(lookup, group);

	spin_lock(&sampler->lock);
	if (go && sampler->next_group == group)
		sampler->next_group++;
	if (has_work(lookup))
		queue_delayed_work(DD_UNBOUND_WQ, &sampler->work,
				   group < EAGER_GROUPS ? 0 : min(jiffies - start, 1UL * HZ));
	spin_unlock(&sampler->lock);
}

void dd_sampler_init(struct dd_sampler *sampler)
{
	spin_lock_init(&sampler->lock);
	INIT_DELAYED_WORK(&sampler->work, run_sampler);
}

void dd_sampler_rewind(struct dd_lookup *lookup)
{
	struct dd_sampler *sampler = &lookup->sampler;
	unsigned int i;

	for (i = 0; i < DD_FETCHED_SLOTS; i++)
		WRITE_ONCE(sampler->fetched[i].page, 0);
	spin_lock(&sampler->lock);
	sampler->next_group = 0;
	sampler->end_group = groups_in_use(lookup);
	spin_unlock(&sampler->lock);
}

void dd_sampler_confine(struct dd_lookup *lookup)
{
	struct dd_sampler *sampler = &lookup->sampler;

	spin_lock(&sampler->lock);
	sampler->end_group = min(sampler->end_group, groups_in_use(lookup));
	sampler->next_group = min(sampler->next_group, sampler->end_group);
	spin_unlock(&sampler->lock);
}

void dd_sampler_continue(struct dd_lookup *lookup)
{
	spin_lock(&lookup->sampler.lock);
	if (has_work(lookup))
		queue_delayed_work(DD_UNBOUND_WQ, &lookup->sampler.work, 0);
	spin_unlock(&lookup->sampler.lock);
}

void dd_sampler_run(struct dd_lookup *lookup, bool running)
{
	spin_lock(&lookup->sampler.lock);
	lookup->sampler.running = running;
	spin_unlock(&lookup->sampler.lock);
	if (running)
		dd_sampler_continue(lookup);
	else
		cancel_delayed_work_sync(&lookup->sampler.work);
}

bool dd_sampler_is_pending(struct dd_lookup *lookup)
{
	bool pending;

	spin_lock(&lookup->sampler.lock);
	pending = has_work(lookup);
	spin_unlock(&lookup->sampler.lock);
	return pending;
}
