// SPDX-License-Identifier: GPL-2.0-or-later
#include <linux/sched/mm.h>
#include <linux/vmalloc.h>
#include <linux/zstd.h>

#include <dm-dedup/pack.h>

#include "base/device.h"
#include "base/hash.h"
#include "base/mode.h"
#include "control/packer.h"
#include "lookup/packs.h"
#include "lookup/range.h"
#include "lookup/sample.h"
#include "meta/alloc.h"
#include "meta/commit.h"
#include "meta/damage.h"
#include "meta/fingerprint.h"
#include "meta/map.h"
#include "meta/schedule.h"
#include "meta/space.h"
#include "meta/super.h"

/* Where free space lies in crumbs, packs get smaller, down to this. */
#define FEWEST_PLACES	4U
#define NO_PLACE	0xff

struct packer {
	struct dd_control *control;
	dd_logical_t region;
	bool eager;
	bool only_tries;
	DECLARE_BITMAP(left, DD_REGION_BLOCKS);
	unsigned int packed;		/* the sums of the reply */
	unsigned int stored;
	unsigned int in_vain;

	/* The pack that is being made. */
	struct dd_lock lock;
	struct dd_cursor cursor;
	struct dd_page *leaf;
	struct dd_pack_shape shape;
	u8 place_of[DD_REGION_BLOCKS];
	dd_physical_t sources[DD_PACK_PLACES];
	u64 fingerprints[DD_PACK_PLACES];
	struct list_head buffers;
	size_t frame_bytes;

	zstd_parameters parameters;
	zstd_cctx *compressor;
	void *content;
	void *image;
};

static dd_logical_t logical_at(struct packer *job, unsigned int slot)
{
	return dd_logical_add(job->region, slot);
}

static bool may_pack(struct packer *job, unsigned int slot, dd_entry_t entry)
{
	const struct dd_span span = dd_span_at(job->control->lookup, logical_at(job, slot));

	/* The table of disks must take writes on a full pool. */
	return dd_entry_refers(entry) && !span.protect && span.tag != DD_TABLE_DOMAIN + 1 &&
	       !dd_damage_of(&job->control->meta->damage, dd_home_of(dd_entry_block(entry)));
}

/*
 * Gives a place to each of the next @most sources before slot @end, and to every later block there that
 * shares one. Returns the slot after the last of them.
 */
static unsigned int choose(struct packer *job, unsigned int most, unsigned int end)
{
	unsigned int slot, place, count, reached = 0;

	for_each_set_bit(slot, job->left, DD_REGION_BLOCKS)
		if (!may_pack(job, slot, dd_map_entry(job->leaf, logical_at(job, slot))))
			__clear_bit(slot, job->left);
	/* A remainder of a few blocks would not gain. */
	count = bitmap_weight(job->left, DD_REGION_BLOCKS);
	if (count > most && count < most + most / 4)
		most = count / 2;

	job->shape = (struct dd_pack_shape){};
	memset(job->place_of, NO_PLACE, sizeof(job->place_of));
	for_each_set_bit(slot, job->left, end) {
		const dd_physical_t source = dd_entry_block(dd_map_entry(job->leaf, logical_at(job, slot)));

		for (place = 0; place < job->shape.places && job->sources[place].n != source.n; place++)
			;
		if (place == most)
			continue;
		if (place == job->shape.places)
			job->sources[job->shape.places++] = source;
		job->place_of[slot] = place;
		job->shape.references++;
		reached = slot + 1;
	}
	return reached;
}

static void pass_over_chosen(struct packer *job)
{
	unsigned int slot;

	for (slot = 0; slot < DD_REGION_BLOCKS; slot++)
		if (job->place_of[slot] != NO_PLACE)
			__clear_bit(slot, job->left);
}

/* Gives -EAGAIN if a source has gone on record, so that the others can be chosen without it. */
static int read_sources(struct packer *job)
{
	struct dd_control *control = job->control;
	struct dd_buffer *buffer;
	unsigned int place = 0;
	int err;

	list_for_each_entry(buffer, &job->buffers, node) {
		buffer->source = job->sources[place++];
		buffer->tag = dd_span_at(control->lookup, job->region).tag;
		buffer->wanted = true;
	}
	err = dd_buffers_read(control->lookup, &job->buffers, job->shape.places) ?:
	      dd_buffers_hash(control->base, &job->buffers, job->shape.places);

	place = 0;
	list_for_each_entry(buffer, &job->buffers, node) {
		err = err ?: dd_fingerprint_check(control->meta, &job->cursor, buffer);
		if (dd_damage_of(&control->meta->damage, dd_home_of(buffer->source)))
			return -EAGAIN;
		job->fingerprints[place] = dd_buffer_fingerprint(buffer, false);
		memcpy(job->content + place++ * DD_BLOCK_SIZE, buffer->data, DD_BLOCK_SIZE);
	}
	return err;
}

static bool may_gain(struct packer *job)
{
	return dd_pack_longest(job->shape.places, job->eager) >= DD_PACK_MIN_LENGTH;
}

/* Returns whether that gains enough. */
static bool compress(struct packer *job)
{
	const unsigned int places = job->shape.places;
	const size_t offset = dd_pack_frame_offset(places);

	job->frame_bytes = zstd_compress_cctx(job->compressor, job->image + offset, DD_PACK_BYTES - offset,
					      job->content, places * DD_BLOCK_SIZE, &job->parameters);
	cond_resched();
	if (zstd_is_error(job->frame_bytes))
		return false;
	job->shape.length = dd_pack_length_for(places, job->frame_bytes);
	return job->shape.length <= dd_pack_longest(places, job->eager);
}

static int prove(struct packer *job, dd_physical_t pack)
{
	const void *content = job->content;
	struct dd_buffer *buffer;
	bool equal;

	memset(job->content, 0, DD_PACK_BYTES);
	equal = dd_pack_decode(&job->control->lookup->packs, job->image, pack.n, job->content) ==
		job->shape.places;
	list_for_each_entry(buffer, &job->buffers, node) {
		equal = equal && dd_blocks_are_equal(buffer->data, content);
		content += DD_BLOCK_SIZE;
	}
	if (!equal)
		DMERR_LIMIT("%s: a new pack did not give back its content, and was not used",
			    job->control->base->name);
	return equal ? 0 : -EIO;
}

static int write_pack(struct packer *job, dd_physical_t pack)
{
	struct dd_control *control = job->control;
	struct dd_batch batch;
	int err;

	dd_batch_init(&batch, control->base, control->base->data, REQ_OP_WRITE | REQ_BACKGROUND);
	dd_batch_add_mapped(&batch, dd_pack_head(pack.n), job->image, job->shape.length, job->shape.length);
	err = dd_batch_wait(&batch);
	dd_commit_data_written(control->meta);
	dd_packs_forget(&control->lookup->packs, pack);
	return err;
}

static int record_anchors(struct packer *job, dd_physical_t pack)
{
	const struct dd_pack_shape *shape = &job->shape;
	unsigned int i;
	int err = 0;

	for (i = 0; i < shape->places; i++)
		if (!dd_is_packed(job->sources[i].n))
			dd_sample_replace(job->control->lookup, job->sources[i], job->fingerprints[i], 0);
	for (i = 0; !err && i < shape->length; i++)
		err = dd_fingerprints_record(job->control->meta, &job->cursor,
					     dd_physical_add(dd_home_of(pack), i),
					     &job->fingerprints[dd_pack_anchor(shape->places, shape->length, i)],
					     1, true);
	return err;
}

static int open_sources(struct packer *job)
{
	unsigned int place;
	int err = 0;

	for (place = 0; !err && place < job->shape.places; place++)
		err = dd_group_open(job->control->meta, &job->cursor,
				    dd_group_of(dd_home_of(job->sources[place])));
	return err;
}

/* It fails only if writing has ended, and then no reference needs giving back. */
static int publish(struct packer *job, dd_physical_t pack)
{
	unsigned int slot, count;
	int err = 0;

	for (slot = 0; !err && slot < DD_REGION_BLOCKS; slot += count) {
		const unsigned int place = job->place_of[slot];

		count = 1;
		if (place == NO_PLACE)
			continue;
		while (slot + count < DD_REGION_BLOCKS && job->place_of[slot + count] == place + count)
			count++;
		err = dd_map_publish(job->control->meta, job->leaf, logical_at(job, slot),
				     dd_entry_for(dd_physical_add(pack, place)), count);
	}
	return err;
}

static void give_back(struct packer *job, dd_physical_t pack)
{
	struct dd_meta *meta = job->control->meta;
	unsigned int i;

	for (i = 0; i < job->shape.references && dd_is_writable(meta->base); i++)
		if (dd_ref_put(meta, &job->cursor, pack) < 0)
			dd_stop_writing(meta->base, "a reference count cannot be read");
}

static int set_feature(struct dd_meta *meta, bool wanted)
{
	__le64 *features = &meta->header.super.incompat;
	int err = 0;

	if (dd_may_have_packs(meta) == wanted)
		return 0;
	dd_commit_lock(meta);
	if (dd_is_writable(meta->base)) {
		WRITE_ONCE(*features, *features ^ cpu_to_le64(DD_INCOMPAT_PACKS));
		err = dd_super_write(meta, false);
	} else {
		err = -EROFS;
	}
	dd_commit_unlock(meta);
	return err;
}

static int store(struct packer *job)
{
	struct dd_meta *meta = job->control->meta;
	struct dd_flight run = {};
	dd_physical_t pack;
	/* No older module may meet a pack, nor the counts of one. */
	int err = set_feature(meta, true) ?: dd_alloc_pack(meta, &job->cursor, &job->shape, &run);

	if (err)
		return err;
	pack = dd_physical(dd_packed_address(run.first.n, job->shape.length, 0));
	dd_pack_seal(job->image, pack.n, dd_hash_of(meta->base), job->fingerprints, job->shape.places,
		     job->frame_bytes);
	err = prove(job, pack) ?: write_pack(job, pack) ?: record_anchors(job, pack) ?: open_sources(job);
	if (err)
		give_back(job, pack);
	else
		err = publish(job, pack);
	dd_inflight_end(&meta->inflight, &run);
	return err;
}

/* Blocks that cannot be read are left, like those that do not gain. */
static int pack_chosen(struct packer *job, bool is_cramped)
{
	struct dd_base *base = job->control->base;
	bool gains = false;
	int err = 0;

	if (may_gain(job)) {
		dd_pool_get(&base->compare_pool, job->shape.places, &job->buffers);
		err = read_sources(job);
		gains = !err && compress(job);
		if (gains && !job->only_tries)
			err = store(job);
		else if (!err && !job->only_tries)
			dd_count(base, DD_STAT_BLOCKS_UNPACKABLE, job->shape.places);
		dd_pool_put(&base->compare_pool, &job->buffers);
	}
	if (err == -EAGAIN || (gains && err))
		return err == -EAGAIN ? 0 : err;
	/* They may yet gain in a pack of full size. */
	if (!gains && is_cramped)
		return -ENOSPC;

	pass_over_chosen(job);
	if (!gains) {
		job->in_vain += job->shape.references;
		return 0;
	}
	job->packed += job->shape.references;
	job->stored += job->shape.length;
	dd_count(base, DD_STAT_BLOCKS_PACKED, job->only_tries ? 0 : job->shape.references);
	return 0;
}

static int pack_locked(struct packer *job, unsigned int most, unsigned int end)
{
	struct dd_meta *meta = job->control->meta;
	atomic_t *cohort;
	int err;

	job->leaf = dd_map_find(meta, job->region);
	if (IS_ERR(job->leaf))
		return PTR_ERR(job->leaf);
	cohort = dd_cohort_enter(meta);
	err = choose(job, most, end) ? pack_chosen(job, most < DD_PACK_PLACES) : 0;
	dd_cursor_release(meta, &job->cursor);
	dd_cohort_leave(cohort);
	dd_page_put(meta, job->leaf);
	return err;
}

/* It chooses twice, so as to lock no more than the pack is likely to take. */
static int pack_step(struct packer *job, unsigned int most)
{
	struct dd_control *control = job->control;
	struct dd_meta *meta = control->meta;
	unsigned int first, end;
	int err;

	dd_commit_give_way(meta);
	dd_commit_throttle_drops(meta, false);
	if (dd_commit_throttle_or_stall(meta))
		return -ENOSPC;
	job->leaf = dd_map_find(meta, job->region);
	if (IS_ERR(job->leaf))
		return PTR_ERR(job->leaf);
	end = choose(job, most, DD_REGION_BLOCKS);
	dd_page_put(meta, job->leaf);
	if (!end)
		return 0;

	first = find_first_bit(job->left, DD_REGION_BLOCKS);
	dd_lock_prepare(&job->lock, logical_at(job, first), end - first, !job->only_tries);
	dd_lock_wait(&control->io->locks, &job->lock);
	err = pack_locked(job, most, end);
	dd_lock_release(&control->io->locks, &job->lock);
	return dd_is_writable(control->base) ? err : -EROFS;
}

static int pack_region(struct packer *job)
{
	struct dd_meta *meta = job->control->meta;
	unsigned int most = DD_PACK_PLACES;
	bool reclaimed = false;

	while (!bitmap_empty(job->left, DD_REGION_BLOCKS) && most >= FEWEST_PLACES) {
		const unsigned int stored = job->stored;
		const int err = pack_step(job, most);

		if (err && err != -ENOSPC)
			return err;
		if (err && !reclaimed) {
			dd_chores_wait_or_stall(meta, DD_CHORES_RECLAIM);
			reclaimed = true;
		} else if (err) {
			most = dd_space_room_for_packs(meta) < DD_PACK_MIN_LENGTH ? 0 : most / 2;
		} else if (job->stored != stored) {
			most = DD_PACK_PLACES;
			reclaimed = false;
		}
	}
	return 0;
}

/* One allocation holds the two buffers, the job and the compressor's workspace. */
static struct packer *create_packer(struct dd_control *control)
{
	const zstd_parameters parameters = zstd_get_params(DD_PACK_LEVEL, DD_PACK_BYTES);
	const size_t workspace = zstd_cctx_workspace_bound(&parameters.cParams);
	const unsigned int noio = memalloc_noio_save();
	void *memory = __vmalloc(2 * DD_PACK_BYTES + sizeof(struct packer) + workspace,
				 GFP_KERNEL | __GFP_NOWARN);
	struct packer *job = memory + 2 * DD_PACK_BYTES;

	memalloc_noio_restore(noio);
	if (!memory)
		return NULL;
	memset(job, 0, sizeof(*job));
	job->control = control;
	job->cursor.background = true;
	INIT_LIST_HEAD(&job->buffers);
	job->parameters = parameters;
	job->compressor = zstd_init_cctx(job + 1, workspace);
	job->content = memory;
	job->image = memory + DD_PACK_BYTES;
	if (job->compressor)
		return job;
	vfree(memory);
	return NULL;
}

static int refusal(struct dd_control *control, u64 region, bool only_tries)
{
	if (!only_tries && dd_setting(control->base, DD_SET_COMPRESSION) != DD_ON) {
		DMERR_LIMIT("%s: nothing is packed while compression is off", control->base->name);
		return -EPERM;
	}
	if (region > (control->base->geo.logical_blocks - 1) / DD_REGION_BLOCKS) {
		DMERR("%s: the region lies beyond the volume", control->base->name);
		return -ERANGE;
	}
	return dd_is_recounting(control->meta) ? -EBUSY : 0;
}

int dd_answer_pack(struct dd_control *control, const struct dd_message *message,
		   struct dd_reply *reply)
{
	const bool only_tries = message->count;
	int err = refusal(control, message->first, only_tries) ?:
		  only_tries ? 0 : dd_packs_enable(control->lookup);
	struct packer *job;
	unsigned int slot;

	if (err || !dd_reply_has_room(reply, 0))
		return err ?: 1;
	job = create_packer(control);
	if (!job)
		return -ENOMEM;
	job->region = dd_logical(message->first * DD_REGION_BLOCKS);
	job->eager = message->value;
	job->only_tries = only_tries;
	for (slot = 0; slot < DD_REGION_BLOCKS; slot++)
		if (dd_chunk_has(&message->chunk[slot / DD_CHUNK_BLOCKS], slot % DD_CHUNK_BLOCKS))
			__set_bit(slot, job->left);
	err = pack_region(job);
	if (!err)
		dd_say(reply, "%u %u %u %u\n", job->packed, job->stored, job->in_vain,
		       bitmap_weight(job->left, DD_REGION_BLOCKS));
	vfree(job->content);
	return err ?: 1;
}

/* A pack counts until the removal of its last entry is durable, so none is left on disk either. */
int dd_answer_unpacked(struct dd_control *control)
{
	struct dd_meta *meta = control->meta;

	dd_chores_wait(meta, DD_CHORES_RECLAIM);
	if (dd_is_recounting(meta) || atomic64_read(&meta->groups.pack_blocks))
		return -EBUSY;
	return set_feature(meta, false);
}
