// SPDX-License-Identifier: GPL-2.0-or-later
#include <linux/hash.h>
#include <linux/percpu.h>
#include <linux/sched/mm.h>

#include "lookup/disks.h"
#include "lookup/range.h"
#include "meta/map.h"

/* Leaves or holes that one message counts. */
#define COUNTED_AT_ONCE 256

/* A request looks its disk up several times. This is only a guess, and may come from another pool. */
static DEFINE_PER_CPU(unsigned int, last_disk_position);

void dd_disks_destroy(struct dd_disks *disks)
{
	struct dd_disk_list *list = rcu_dereference_protected(disks->list, true);

	while (list && list->count)
		kfree(list->disks[--list->count]);
	kvfree(list);
}

static struct dd_disk_list *list_of(struct dd_lookup *lookup)
{
	return rcu_dereference_check(lookup->disks.list, lockdep_is_held(&lookup->disks.lock));
}

/* Of the first disk that ends after the block. */
static unsigned int disk_position(const struct dd_disk_list *list, u64 logical)
{
	unsigned int low = 0, high = list ? list->count : 0;

	while (low < high) {
		if (READ_ONCE(list->disks[(low + high) / 2]->end) <= logical)
			low = (low + high) / 2 + 1;
		else
			high = (low + high) / 2;
	}
	return low;
}

static struct dd_disk *disk_in(const struct dd_disk_list *list, unsigned int position)
{
	return list && position < list->count ? list->disks[position] : NULL;
}

static struct dd_disk *next_disk(struct dd_lookup *lookup, dd_logical_t logical)
{
	const struct dd_disk_list *list = list_of(lookup);
	unsigned int position = raw_cpu_read(last_disk_position);
	struct dd_disk *disk = disk_in(list, position);

	if (disk && disk->first <= logical.n && logical.n < READ_ONCE(disk->end))
		return disk;
	position = disk_position(list, logical.n);
	raw_cpu_write(last_disk_position, position);
	return disk_in(list, position);
}

struct dd_disk *dd_disk_at(struct dd_lookup *lookup, dd_logical_t logical)
{
	struct dd_disk *disk = next_disk(lookup, logical);

	return disk && disk->first <= logical.n ? disk : NULL;
}

struct dd_span dd_disk_span(struct dd_lookup *lookup, dd_logical_t logical)
{
	struct dd_span span = { logical.n, lookup->base->geo.logical_blocks, .tag = 1 };
	const struct dd_disk *disk;

	if (logical.n < DD_DISK_TABLE_BLOCKS)
		return (struct dd_span){ 0, DD_DISK_TABLE_BLOCKS, .tag = DD_TABLE_DOMAIN + 1 };
	rcu_read_lock();
	disk = next_disk(lookup, logical);
	if (disk && disk->first <= logical.n)
		span = (struct dd_span){
			disk->first, READ_ONCE(disk->end), READ_ONCE(disk->stream), .tag = disk->domain + 1
		};
	else if (disk)
		span.end = disk->first;
	rcu_read_unlock();
	return span;
}

bool dd_disk_has_room(struct dd_lookup *lookup, dd_logical_t logical, unsigned int blocks)
{
	const struct dd_disk *disk;
	u64 quota;
	bool fits;

	rcu_read_lock();
	disk = dd_disk_at(lookup, logical);
	quota = disk ? READ_ONCE(disk->quota) : 0;
	fits = !quota || max_t(s64, atomic64_read(&disk->held), 0) + blocks <= quota;
	rcu_read_unlock();
	return fits;
}

void dd_disk_account(struct dd_lookup *lookup, dd_logical_t first, int change)
{
	struct dd_disk *disk;

	if (!change)
		return;
	rcu_read_lock();
	disk = dd_disk_at(lookup, first);
	if (disk && first.n < READ_ONCE(disk->counted))
		atomic64_add(change, &disk->held);
	rcu_read_unlock();
}

static int count_step(struct dd_meta *meta, struct dd_disk *disk)
{
	const dd_logical_t first = dd_logical(disk->counted);
	unsigned int slot, held = 0;
	struct dd_page *leaf;
	int exists;
	u64 end;

	mutex_lock(&meta->map.grow_lock);
	exists = dd_map_has_leaf(meta, first, &end);
	if (!exists)
		WRITE_ONCE(disk->counted, min(end, round_up(disk->end, (u64)DD_MAP_SLOTS)));
	mutex_unlock(&meta->map.grow_lock);
	if (exists <= 0)
		return exists;

	leaf = dd_map_find(meta, first);
	if (IS_ERR_OR_NULL(leaf))
		return PTR_ERR_OR_ZERO(leaf);
	mutex_lock(&leaf->lock);
	for (slot = 0; slot < DD_MAP_SLOTS; slot++)
		held += dd_entry_has_data(dd_map_get(leaf->data, slot));
	atomic64_add(held, &disk->held);
	WRITE_ONCE(disk->counted, end);
	mutex_unlock(&leaf->lock);
	dd_map_put(meta, leaf);
	return 0;
}

int dd_disk_count(struct dd_lookup *lookup, dd_logical_t first, u64 *held)
{
	struct dd_disk *disk;
	unsigned int steps;
	int result;

	mutex_lock(&lookup->disks.lock);
	disk = dd_disk_at(lookup, first);
	result = disk && disk->first == first.n ? 0 : -ENOENT;
	for (steps = 0; !result && disk->counted < disk->end && steps < COUNTED_AT_ONCE; steps++) {
		result = count_step(lookup->meta, disk);
		cond_resched();
	}
	/* What it grows into is empty, and so needs no counting. */
	if (!result && disk->counted >= disk->end) {
		WRITE_ONCE(disk->counted, U64_MAX);
		result = 1;
	}
	if (result >= 0)
		*held = max_t(s64, atomic64_read(&disk->held), 0);
	mutex_unlock(&lookup->disks.lock);
	return result;
}

/* Puts @new, which may be NULL, in the place of @old, which may be too. */
static int replace_disk(struct dd_lookup *lookup, unsigned int position, struct dd_disk *old,
			struct dd_disk *new)
{
	struct dd_disk_list *before = list_of(lookup), *list;
	const unsigned int count = before ? before->count : 0, noio = memalloc_noio_save();
	unsigned int i;

	list = kvmalloc(struct_size(list, disks, count + 1), GFP_KERNEL);
	memalloc_noio_restore(noio);
	if (!list)
		return -ENOMEM;
	list->count = 0;
	for (i = 0; i <= count; i++) {
		if (i == position && new)
			list->disks[list->count++] = new;
		if (i < count && before->disks[i] != old)
			list->disks[list->count++] = before->disks[i];
	}
	rcu_assign_pointer(lookup->disks.list, list);
	if (before)
		kvfree_rcu(before, rcu);
	if (old)
		kfree_rcu(old, rcu);
	return 0;
}

static int new_disk(struct dd_lookup *lookup, unsigned int position, struct dd_disk *old,
		    const struct dd_message *message)
{
	struct dd_disk *disk = kzalloc(sizeof(*disk), GFP_NOIO);

	if (!disk)
		return -ENOMEM;
	disk->first = message->first;
	disk->end = message->first + message->count;
	disk->counted = disk->first;
	disk->generation = lookup->changes.generation;
	disk->domain = message->value;
	disk->stream = old ? old->stream : 0;
	if (disk->domain)
		WRITE_ONCE(lookup->ranges.any_protected, true);
	if (!replace_disk(lookup, position, old, disk))
		return 0;
	kfree(disk);
	return -ENOMEM;
}

/* A disk that gets no stream of its own shares that of a slice. */
static void set_stream(struct dd_lookup *lookup, struct dd_disk *disk, const char *label)
{
	struct dd_range range = { cpu_to_le64(disk->first), cpu_to_le64(disk->end - disk->first) };
	int stream;

	memcpy(range.label, label, DD_LABEL_SIZE);
	stream = dd_range_lend(lookup, disk->stream, label[0] ? &range : NULL);
	WRITE_ONCE(disk->stream, stream >= 0 ? stream : hash_64(disk->first, ilog2(DD_SLICES)));
}

static const char *disk_fault(struct dd_lookup *lookup, const struct dd_message *message,
			      const struct dd_disk *next)
{
	const u64 size = lookup->base->geo.logical_blocks;

	if (!message->first || message->first % DD_DISK_ALIGNMENT)
		return "A disk begins at a multiple of 1 GiB, but not at 0";
	if (message->first > size || message->count > size - message->first)
		return "The disk ends beyond the pool";
	return next && next->first < message->first + message->count ? "The disk overlaps another" : NULL;
}

static int change_disk(struct dd_lookup *lookup, const struct dd_message *message)
{
	const struct dd_disk_list *list = list_of(lookup);
	const unsigned int position = disk_position(list, message->first);
	struct dd_disk *disk = disk_in(list, position);
	const char *fault;
	int err;

	if (disk && disk->first != message->first)
		disk = NULL;
	fault = disk_fault(lookup, message, disk_in(list, position + !!disk));
	if (fault) {
		DMERR("%s: %s", lookup->base->name, fault);
		return -EINVAL;
	}
	if (!message->count) {
		if (disk)
			set_stream(lookup, disk, (char[DD_LABEL_SIZE]){});
		return disk ? replace_disk(lookup, position, disk, NULL) : 0;
	}
	if (!disk && list && list->count == DD_MAX_DISKS)
		return -ENOSPC;
	if (!disk || disk->domain != message->value || disk->end > message->first + message->count) {
		err = new_disk(lookup, position, disk, message);
		if (err)
			return err;
		disk = list_of(lookup)->disks[position];
	}
	WRITE_ONCE(disk->end, message->first + message->count);
	WRITE_ONCE(disk->quota, message->quota);
	set_stream(lookup, disk, message->range.label);
	return 0;
}

int dd_disk_set(struct dd_lookup *lookup, const struct dd_message *message)
{
	int err;

	mutex_lock(&lookup->disks.lock);
	err = change_disk(lookup, message);
	mutex_unlock(&lookup->disks.lock);
	return err;
}
