// SPDX-License-Identifier: GPL-2.0-or-later
#include <linux/hash.h>
#include <linux/sched/mm.h>
#include <linux/vmalloc.h>
#include <linux/zstd.h>

#include <dm-dedup/pack.h>

#include "base/device.h"
#include "base/hash.h"
#include "lookup/budget.h"
#include "lookup/packs.h"
#include "meta/damage.h"

#define LOADING (-1)
/* With less `memory` there are half as many slots. */
#define AMPLE_MEMORY SZ_32M
/* A copy says what the device held, and a write that equals it is dropped. */
#define KEPT_FOR (30 * HZ)

void dd_packs_init(struct dd_packs *packs)
{
	unsigned int i;

	mutex_init(&packs->queue_lock);
	init_waitqueue_head(&packs->changed);
	spin_lock_init(&packs->lock);
	INIT_LIST_HEAD(&packs->unused);
	for (i = 0; i < DD_PACK_DECODERS; i++)
		mutex_init(&packs->decoders[i].lock);
}

void dd_packs_destroy(struct dd_packs *packs)
{
	unsigned int i;

	for (i = 0; i < DD_PACK_SLOTS; i++)
		vfree(packs->slots[i].data);
	for (i = 0; i < DD_PACK_DECODERS; i++) {
		vfree(packs->decoders[i].image);
		vfree(packs->decoders[i].workspace);
	}
	vfree(packs->listings);
}

/* What an attempt that failed has allocated serves the next. */
static bool provide(struct dd_packs *packs, void **memory, size_t bytes)
{
	if (!*memory && (*memory = vzalloc(bytes)))
		WRITE_ONCE(packs->bytes, packs->bytes + bytes);
	return *memory;
}

int dd_packs_enable(struct dd_lookup *lookup)
{
	const unsigned int slots = dd_setting(lookup->base, DD_SET_MEMORY) >= AMPLE_MEMORY ?
				   DD_PACK_SLOTS : DD_PACKS_AT_ONCE;
	struct dd_packs *packs = &lookup->packs;
	unsigned int noio, i;
	bool whole;

	if (packs->slot_count)
		return 0;
	packs->decoder_count = min(num_online_cpus(), DD_PACK_DECODERS);
	noio = memalloc_noio_save();
	whole = provide(packs, (void **)&packs->listings, DD_PACK_LISTINGS * sizeof(*packs->listings));
	for (i = 0; whole && i < slots; i++)
		whole = provide(packs, &packs->slots[i].data, DD_PACK_BYTES);
	for (i = 0; whole && i < packs->decoder_count; i++)
		whole = provide(packs, &packs->decoders[i].image, DD_PACK_BYTES) &&
			provide(packs, &packs->decoders[i].workspace, zstd_dctx_workspace_bound());
	memalloc_noio_restore(noio);
	if (!whole)
		return -ENOMEM;

	for (i = 0; i < slots; i++)
		list_add_tail(&packs->slots[i].lru, &packs->unused);
	packs->unused_count = slots;
	smp_store_release(&packs->slot_count, slots); /* see is_enabled() */
	dd_budget_divide(lookup);
	return 0;
}

/* Only damaged metadata leads to a pack on a volume that is not. */
static bool is_enabled(struct dd_packs *packs)
{
	return smp_load_acquire(&packs->slot_count); /* see dd_packs_enable() */
}

static struct dd_pack_slot *find_slot(struct dd_packs *packs, u64 pack)
{
	unsigned int i;

	lockdep_assert_held(&packs->lock);
	for (i = 0; i < packs->slot_count; i++)
		if (packs->slots[i].pack == pack)
			return &packs->slots[i];
	return NULL;
}

static struct dd_pack_listing *listing_of(struct dd_packs *packs, u64 pack)
{
	return &packs->listings[hash_64(pack, ilog2(DD_PACK_LISTINGS))];
}

void dd_packs_forget(struct dd_packs *packs, dd_physical_t block)
{
	const u64 pack = dd_pack_of(block.n);
	struct dd_pack_slot *slot;

	spin_lock(&packs->lock);
	slot = find_slot(packs, pack);
	if (slot)
		slot->pack = 0;
	listing_of(packs, pack)->pack = 0;
	packs->made++;
	spin_unlock(&packs->lock);
}

static int position_in(const struct dd_pack_set *set, dd_physical_t block)
{
	int i = set->count;

	while (--i >= 0 && set->packs[i] != dd_pack_of(block.n))
		;
	return i;
}

bool dd_pack_set_add(struct dd_pack_set *set, dd_physical_t block)
{
	if (position_in(set, block) >= 0)
		return true;
	if (set->count == DD_PACKS_AT_ONCE)
		return false;
	set->packs[set->count++] = dd_pack_of(block.n);
	return true;
}

static void hold(struct dd_packs *packs, struct dd_pack_slot *slot)
{
	if (slot->users++)
		return;
	list_del(&slot->lru);
	packs->unused_count--;
}

/* All or none, so that nobody waits for a slot while holding one. */
static bool try_claim(struct dd_packs *packs, struct dd_pack_set *set, bool may_take)
{
	unsigned int needed = 0, i;
	bool enough;

	spin_lock(&packs->lock);
	for (i = 0; i < set->count; i++) {
		set->slots[i] = find_slot(packs, set->packs[i]);
		if (set->slots[i] && time_after(jiffies, set->slots[i]->read_at + KEPT_FOR)) {
			set->slots[i]->pack = 0;
			set->slots[i] = NULL;
		}
		needed += !set->slots[i] || !set->slots[i]->users;
	}
	enough = needed <= (may_take ? packs->unused_count : 0);
	for (i = 0; enough && i < set->count; i++)
		if (set->slots[i])
			hold(packs, set->slots[i]);
	for (i = 0; enough && i < set->count; i++) {
		struct dd_pack_slot *slot;

		if (set->slots[i])
			continue;
		slot = list_first_entry(&packs->unused, struct dd_pack_slot, lru);
		hold(packs, slot);
		slot->pack = set->packs[i];
		slot->state = LOADING;
		slot->read_at = jiffies;
		slot->served = 0;
		set->slots[i] = slot;
		__set_bit(i, &set->loads);
	}
	spin_unlock(&packs->lock);
	return enough;
}

static void claim(struct dd_packs *packs, struct dd_pack_set *set)
{
	/* Short reads do not overtake a long one that waits. */
	if (try_claim(packs, set, !mutex_is_locked(&packs->queue_lock)))
		return;
	mutex_lock(&packs->queue_lock);
	wait_event(packs->changed, try_claim(packs, set, true));
	mutex_unlock(&packs->queue_lock);
}

unsigned int dd_pack_decode(struct dd_packs *packs, const void *image, u64 pack, void *content)
{
	struct dd_pack_decoder *decoder = &packs->decoders[raw_smp_processor_id() % packs->decoder_count];
	const struct dd_pack_header *header = decoder->image;
	unsigned int places = 0;

	mutex_lock(&decoder->lock);
	memcpy(decoder->image, image, dd_pack_length(pack) * DD_BLOCK_SIZE);
	if (!dd_pack_fault(header, pack) &&
	    zstd_decompress_dctx(zstd_init_dctx(decoder->workspace, zstd_dctx_workspace_bound()),
				 content, DD_PACK_BYTES,
				 decoder->image + dd_pack_frame_offset(header->places),
				 le32_to_cpu(header->frame_bytes)) == header->places * DD_BLOCK_SIZE)
		places = header->places;
	mutex_unlock(&decoder->lock);
	cond_resched();
	return places;
}

/* Reads each of @which into its slot. A gap before the next is read too, if the slot has room for it. */
static int read_images(struct dd_base *base, struct dd_pack_set *set, unsigned long which)
{
	struct dd_batch batch;
	unsigned int i;

	dd_batch_init(&batch, base, base->data, REQ_OP_READ);
	for_each_set_bit(i, &which, DD_PACKS_AT_ONCE) {
		const unsigned int next = find_next_bit(&which, DD_PACKS_AT_ONCE, i + 1);
		const u64 head = dd_pack_head(set->packs[i]);
		const u64 stride = next < DD_PACKS_AT_ONCE ? dd_pack_head(set->packs[next]) - head : 0;
		const unsigned int length = dd_pack_length(set->packs[i]);

		dd_batch_add_mapped(&batch, head, set->slots[i]->data,
				    stride > length && stride <= DD_PACK_PLACES ? stride : length,
				    hweight_long(which >> i) * DD_PACK_PLACES);
	}
	return dd_batch_wait(&batch);
}

static void load(struct dd_lookup *lookup, struct dd_pack_set *set)
{
	const bool failed = set->loads && read_images(lookup->base, set, set->loads);
	struct dd_packs *packs = &lookup->packs;
	unsigned int i;

	for_each_set_bit(i, &set->loads, DD_PACKS_AT_ONCE) {
		struct dd_pack_slot *slot = set->slots[i];
		enum dd_flaw flaw = DD_FLAW_UNREADABLE;

		if (!failed || (set->loads != BIT(i) && !read_images(lookup->base, set, BIT(i)))) {
			invalidate_kernel_vmap_range(slot->data, DD_PACK_BYTES);
			slot->places = dd_pack_decode(packs, slot->data, set->packs[i], slot->data);
			flaw = slot->places ? DD_FLAW_NONE : DD_FLAW_DIFFERS;
			dd_count(lookup->base, DD_STAT_PACKS_READ, 1);
		}
		spin_lock(&packs->lock);
		if (flaw)
			slot->pack = 0;
		smp_store_release(&slot->state, flaw); /* see fetch_set() */
		spin_unlock(&packs->lock);
		wake_up_all(&packs->changed);
	}
}

static void fetch_set(struct dd_lookup *lookup, struct dd_pack_set *set)
{
	struct dd_packs *packs = &lookup->packs;
	unsigned int i;

	set->loads = 0;
	if (!is_enabled(packs))
		set->count = 0;
	claim(packs, set);
	/* Its own first: their loaders may be waiting for those. */
	load(lookup, set);
	for (i = 0; i < set->count; i++)
		wait_event(packs->changed, /* see load() */
			   smp_load_acquire(&set->slots[i]->state) != LOADING);
}

void dd_pack_set_get(struct dd_lookup *lookup, struct dd_pack_set *set)
{
	unsigned int i;

	fetch_set(lookup, set);
	for (i = 0; i < set->count; i++) {
		const enum dd_flaw flaw = set->slots[i]->state;

		dd_count(lookup->base, DD_STAT_CHECK_FAILURES, flaw == DD_FLAW_DIFFERS);
		/* A copy that was kept says nothing of the device. */
		if (flaw == DD_FLAW_DIFFERS || (!flaw && test_bit(i, &set->loads)))
			dd_damage_set(lookup->meta, dd_physical(dd_pack_head(set->packs[i])), flaw);
	}
}

const void *dd_pack_set_block(struct dd_pack_set *set, dd_physical_t block)
{
	const unsigned int place = dd_pack_place(block.n);
	const int i = position_in(set, block);

	if (i < 0 || set->slots[i]->state || place >= set->slots[i]->places)
		return NULL;
	set_bit(place, &set->slots[i]->served);
	return set->slots[i]->data + place * DD_BLOCK_SIZE;
}

void dd_pack_set_put(struct dd_lookup *lookup, struct dd_pack_set *set)
{
	struct dd_packs *packs = &lookup->packs;

	spin_lock(&packs->lock);
	while (set->count) {
		struct dd_pack_slot *slot = set->slots[--set->count];

		if (--slot->users)
			continue;
		/* A scan does not come back to a pack that it has read whole. */
		if (!slot->pack || hweight_long(slot->served) == slot->places)
			list_add(&slot->lru, &packs->unused);
		else
			list_add_tail(&slot->lru, &packs->unused);
		packs->unused_count++;
	}
	spin_unlock(&packs->lock);
	if (wq_has_sleeper(&packs->changed))
		wake_up_all(&packs->changed);
}

int dd_block_read(struct dd_lookup *lookup, dd_physical_t block, void *data)
{
	struct dd_pack_set set;
	const void *content;

	if (!dd_is_packed(block.n))
		return dd_device_block(lookup->base->data, REQ_OP_READ, block.n, data);
	set.count = 0;
	dd_pack_set_add(&set, block);
	dd_pack_set_get(lookup, &set);
	content = dd_pack_set_block(&set, block);
	if (content)
		memcpy(data, content, DD_BLOCK_SIZE);
	dd_pack_set_put(lookup, &set);
	return content ? 0 : -EIO;
}

int dd_buffers_read(struct dd_lookup *lookup, struct list_head *buffers, unsigned int count)
{
	struct dd_buffer *buffer;
	struct dd_batch batch;
	bool has_packed = false;
	int err;

	dd_batch_init(&batch, lookup->base, lookup->base->data, REQ_OP_READ);
	list_for_each_entry(buffer, buffers, node) {
		if (buffer->wanted && dd_is_packed(buffer->source.n))
			has_packed = true;
		else if (buffer->wanted)
			dd_batch_add(&batch, buffer->source.n, buffer->data, count);
		count--;
	}
	err = dd_batch_wait(&batch);
	if (has_packed)
		list_for_each_entry(buffer, buffers, node)
			if (!err && buffer->wanted && dd_is_packed(buffer->source.n))
				err = dd_block_read(lookup, buffer->source, buffer->data);
	return err;
}

enum dd_flaw dd_pack_verify(struct dd_lookup *lookup, dd_physical_t block)
{
	struct dd_pack_set set = { 1, .packs = { dd_pack_of(block.n) } };
	enum dd_flaw flaw;

	if (!is_enabled(&lookup->packs))
		return DD_FLAW_UNREADABLE;
	dd_packs_forget(&lookup->packs, block);
	fetch_set(lookup, &set);
	flaw = set.slots[0]->state;
	if (test_bit(0, &set.loads))
		WRITE_ONCE(set.slots[0]->served, BIT(set.slots[0]->places) - 1);
	dd_pack_set_put(lookup, &set);
	return flaw;
}

static int read_listing(struct dd_base *base, u64 pack, struct dd_pack_listing *listing)
{
	struct dd_pack_header *header = dd_data_alloc(GFP_NOIO | __GFP_NORETRY | __GFP_NOWARN);
	unsigned int place;
	int err;

	if (!header || dd_device_block(base->data, REQ_OP_READ, dd_pack_head(pack), header) ||
	    dd_pack_header_fault(header, pack))
		err = -EIO;
	else
		err = header->hash == dd_hash_of(base) ? 0 : -ENODATA;
	listing->pack = pack;
	listing->places = err ? 0 : header->places;
	for (place = 0; place < listing->places; place++)
		listing->fingerprints[place] = dd_pack_fingerprint(header, place);
	dd_data_free(header);
	return err;
}

int dd_pack_list(struct dd_lookup *lookup, dd_physical_t block, bool may_read,
		 struct dd_pack_listing *listing)
{
	const u64 pack = dd_pack_of(block.n);
	struct dd_packs *packs = &lookup->packs;
	unsigned int made;
	int err;

	if (!is_enabled(packs))
		return -EIO;
	spin_lock(&packs->lock);
	*listing = *listing_of(packs, pack);
	made = packs->made;
	spin_unlock(&packs->lock);
	if (listing->pack == pack)
		return listing->places ? 0 : -ENODATA;
	if (!may_read)
		return -EAGAIN;

	err = read_listing(lookup->base, pack, listing);
	spin_lock(&packs->lock);
	if (err != -EIO && made == packs->made)
		*listing_of(packs, pack) = *listing;
	spin_unlock(&packs->lock);
	return err ?: 1;
}
