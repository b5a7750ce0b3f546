// SPDX-License-Identifier: GPL-2.0-or-later
#include "base/mode.h"
#include "meta/group.h"
#include "meta/pageout.h"

static struct dd_page_id directory_id(u64 page)
{
	return (struct dd_page_id){ page, DD_KIND_DIRECTORY, 0 };
}

int dd_groups_init(struct dd_groups *groups)
{
	spin_lock_init(&groups->lock);
	INIT_LIST_HEAD(&groups->active);
	xa_init(&groups->resident);
	groups->members = alloc_percpu(struct dd_cohorts);
	return groups->members ? 0 : -ENOMEM;
}

void dd_groups_destroy(struct dd_groups *groups)
{
	xa_destroy(&groups->resident);
	free_percpu(groups->members);
}

void dd_groups_unsum(struct dd_meta *meta)
{
	struct dd_groups *groups = &meta->groups;
	const u64 count = groups->pages * DD_DIRECTORY_GROUPS;
	struct dd_geometry head = meta->base->geo;
	unsigned int i;

	atomic64_set(&groups->data_used, 0);
	atomic64_set(&groups->tree_used, 0);
	atomic64_set(&groups->tables_used, 0);
	atomic64_set(&groups->references, 0);
	atomic64_set(&groups->pack_blocks, 0);
	atomic64_set(&groups->packed_blocks, 0);
	for (i = 0; i < DD_STAKE_COUNT; i++)
		atomic64_set(&meta->stakes[i], 0);

	/* Until a page is summed, none of its groups' blocks is known to be free. */
	groups->summed = 0;
	groups->unsummed_end = groups->pages;
	head.data_blocks = min(head.data_blocks, count * DD_GROUP_BLOCKS);
	head.metadata_blocks = min(head.metadata_blocks, DD_HEAD_BLOCKS + count * DD_STRIPE_BLOCKS);
	atomic64_set(&groups->withheld[DD_USE_DATA], dd_capacity(&head, DD_USE_DATA));
	atomic64_set(&groups->withheld[DD_USE_TREE], dd_capacity(&head, DD_USE_TREE));
}

void dd_groups_load(struct dd_meta *meta)
{
	const struct dd_super *super = &meta->header.super;
	struct dd_groups *groups = &meta->groups;

	groups->pages = le64_to_cpu(super->directory_pages);
	if (!(le64_to_cpu(super->flags) & DD_SUPER_CLEAN) || dd_has_grants(&meta->base->geo)) {
		dd_groups_unsum(meta);
		return;
	}
	atomic64_set(&groups->data_used, le64_to_cpu(super->data_used));
	atomic64_set(&groups->tree_used, le64_to_cpu(super->tree_used));
	atomic64_set(&groups->tables_used, le64_to_cpu(super->tables_used));
	atomic64_set(&groups->references, le64_to_cpu(super->logical_mapped));
	atomic64_set(&groups->pack_blocks, le64_to_cpu(super->pack_blocks));
	atomic64_set(&groups->packed_blocks, le64_to_cpu(super->packed_blocks));
}

atomic_t *dd_cohort_enter(struct dd_meta *meta)
{
	struct dd_groups *groups = &meta->groups;

	for (;;) {
		const unsigned int cohort = READ_ONCE(groups->cohort) % 2;
		atomic_t *requests = &raw_cpu_ptr(groups->members)->requests[cohort];

		/* A full barrier: either the checkpoint sees us, or we see that it has moved on. */
		atomic_inc_return(requests);
		if (smp_load_acquire(&groups->cohort) % 2 == cohort) /* see dd_groups_close() */
			return requests;
		dd_cohort_leave(requests);
	}
}

bool dd_cohort_has_drained(struct dd_meta *meta)
{
	const unsigned int last = (meta->groups.cohort + 1) % 2;
	unsigned int cpu;

	smp_mb(); /* pairs with dd_cohort_enter() */
	for_each_possible_cpu(cpu)
		if (atomic_read_acquire(&per_cpu_ptr(meta->groups.members, cpu)->requests[last]))
			return false;
	return true;
}

/* An open group's sums may be anything, but they stand in for the truth until the recount. */
static void make_plausible(struct dd_meta *meta, u64 group, struct dd_descriptor *desc)
{
	const u32 tree = min(le32_to_cpu(desc->tree_used),
			     dd_group_capacity(&meta->base->geo, group, DD_USE_TREE));
	const u32 data = min(le32_to_cpu(desc->data_used),
			     dd_group_capacity(&meta->base->geo, group, DD_USE_DATA) -
			     (dd_is_split(&meta->base->geo) ? 0 : tree));
	const u32 packs = min_t(u32, le16_to_cpu(desc->pack_blocks), data);

	desc->tree_used = cpu_to_le32(tree);
	desc->data_used = cpu_to_le32(data);
	desc->ledger = cpu_to_le16(min_t(u32, le16_to_cpu(desc->ledger),
					 dd_has_ledger(&meta->base->geo) ? data : 0));
	desc->pack_blocks = cpu_to_le16(packs);
	desc->packed_blocks = cpu_to_le32(min(le32_to_cpu(desc->packed_blocks), packs * DD_PACK_PLACES));
	desc->references = cpu_to_le64(clamp_t(u64, le64_to_cpu(desc->references), data,
					       (u64)data * DD_COUNT_MAX));
}

/*
 * One word for the sums, so that an overwrite can ask without the page's lock. No pack has fewer
 * references than it is taken to hold, so none can make up for a plain block that has two.
 */
static void note_sharing(struct dd_page *directory, u64 group)
{
	const struct dd_descriptor *desc = dd_descriptor_in(directory->data, group);
	const bool shared = le64_to_cpu(desc->references) + le16_to_cpu(desc->pack_blocks) !=
			    le32_to_cpu(desc->data_used) + le32_to_cpu(desc->packed_blocks);

	if (shared != !!(directory->dir.shared & dd_group_bit(group)))
		WRITE_ONCE(directory->dir.shared, directory->dir.shared ^ dd_group_bit(group));
}

/* Active pages are never evicted, so any flag read from disk was left by a crash. */
static int fill_from_disk(struct dd_meta *meta, struct dd_page *page, void *unused)
{
	const u64 first = page->id.index * DD_DIRECTORY_GROUPS;
	int err = dd_page_read(meta, page);
	u64 group;

	for (group = first; !err && group < first + DD_DIRECTORY_GROUPS; group++) {
		struct dd_descriptor *desc = dd_descriptor_in(page->data, group);
		const char *fault = dd_descriptor_fault(&meta->base->geo, group, desc);

		if (!fault && desc->flags & cpu_to_le32(DD_GROUP_OPEN) &&
		    page->id.index >= meta->groups.unsummed_end)
			fault = "A group is open although the volume was stopped cleanly";
		if (fault)
			return dd_damaged(meta->base, page->block, fault);
		if (desc->flags & cpu_to_le32(DD_GROUP_WRITING))
			desc->fingerprints_stale = desc->fingerprints_written;
		desc->fingerprints_stale &= desc->fingerprints_written;
		desc->flags &= cpu_to_le32(DD_GROUP_OPEN);
		if (!desc->pack_blocks)
			desc->packed_blocks = 0;
		if (desc->flags) {
			page->dir.suspect |= dd_group_bit(group);
			make_plausible(meta, group, desc);
		}
		note_sharing(page, group);
	}
	return err;
}

static int fill_blank(struct dd_meta *meta, struct dd_page *page, void *unused)
{
	memset(page->data, 0, DD_BLOCK_SIZE);
	return 0;
}

static struct dd_page *get_directory(struct dd_meta *meta, u64 index, dd_fill_fn *fill)
{
	const struct dd_page_id id = directory_id(index);

	return dd_page_get(meta, id, dd_table_block(&meta->base->geo, id), fill, NULL);
}

void dd_groups_extend(struct dd_meta *meta)
{
	struct dd_page *page = get_directory(meta, meta->groups.pages, fill_blank);

	mutex_lock(&page->lock);
	dd_page_dirty(meta, page, DD_DIRTY_DIRECTORY);
	mutex_unlock(&page->lock);
	/* A commit that sees the new number also finds the page dirty. */
	smp_store_release(&meta->groups.pages, meta->groups.pages + 1);
	dd_page_put(meta, page);
}

void dd_cursor_release(struct dd_meta *meta, struct dd_cursor *cursor)
{
	if (cursor->table)
		dd_page_put(meta, cursor->table);
	if (cursor->holds_directory)
		dd_page_put(meta, cursor->directory);
	cursor->table = NULL;
	cursor->directory = NULL;
	cursor->holds_directory = false;
}

static struct dd_page *peek(struct dd_meta *meta, struct dd_page_id id)
{
	return dd_page_peek(meta, id) ?: ERR_PTR(-EAGAIN);
}

/* An eighth of the cache, which `memory auto` makes enough for the whole directory. */
static bool make_resident(struct dd_meta *meta, struct dd_page *directory)
{
	struct dd_groups *groups = &meta->groups;

	if (atomic_read(&groups->resident_pages) >= READ_ONCE(meta->cache.limit) / 8 ||
	    READ_ONCE(meta->cache.pool.curr_nr) < meta->cache.pool.min_nr ||
	    xa_insert(&groups->resident, directory->id.index, directory, GFP_NOWAIT | __GFP_NOWARN))
		return false;
	atomic_inc(&groups->resident_pages);
	return true;
}

int dd_group_seek(struct dd_meta *meta, struct dd_cursor *cursor, u64 group)
{
	const u64 index = group / DD_DIRECTORY_GROUPS;
	struct dd_page *page;

	if (cursor->directory && cursor->directory->id.index == index)
		return 0;
	dd_cursor_release(meta, cursor);
	cursor->directory = xa_load(&meta->groups.resident, index);
	if (cursor->directory)
		return 0;
	if (index >= READ_ONCE(meta->groups.pages))
		return dd_damaged(meta->base, dd_table_block(&meta->base->geo, directory_id(index)),
				  "The map points into a group that was never used");
	page = cursor->nowait ? peek(meta, directory_id(index)) :
				get_directory(meta, index, fill_from_disk);
	if (IS_ERR(page))
		return PTR_ERR(page);
	cursor->directory = page;
	cursor->holds_directory = !make_resident(meta, page);
	return 0;
}

int dd_cursor_table(struct dd_meta *meta, struct dd_cursor *cursor, struct dd_page_id id,
		    dd_fill_fn *fill)
{
	struct dd_page *page = cursor->table;

	if (page && page->id.index == id.index && page->id.kind == id.kind)
		return 0;
	dd_page_put(meta, page);
	page = cursor->nowait ? peek(meta, id) :
	       dd_page_get(meta, id, dd_table_block(&meta->base->geo, id), fill, cursor->directory);
	cursor->table = IS_ERR(page) ? NULL : page;
	return PTR_ERR_OR_ZERO(page);
}

bool dd_groups_reach(struct dd_meta *meta, dd_physical_t block)
{
	const struct dd_geometry *geo = &meta->base->geo;

	return (dd_is_packed(block.n) ? !dd_packed_address_fault(geo, block.n) :
					dd_block_is_usable(geo, block.n, DD_USE_DATA)) &&
	       dd_group_of(dd_home_of(block)) < READ_ONCE(meta->groups.pages) * DD_DIRECTORY_GROUPS;
}

struct dd_descriptor dd_group_descriptor(struct dd_page *directory, u64 group)
{
	struct dd_descriptor desc;

	mutex_lock(&directory->lock);
	desc = *dd_descriptor_in(directory->data, group);
	mutex_unlock(&directory->lock);
	return desc;
}

bool dd_group_is_suspect(struct dd_cursor *cursor, u64 group)
{
	/* Pairs with dd_group_clear(), the only place that changes it beside requests. */
	return smp_load_acquire(&cursor->directory->dir.suspect) & dd_group_bit(group);
}

static u64 free_of(struct dd_meta *meta, u64 capacity, u64 data, u64 tree, enum dd_use use)
{
	u64 used = data + tree;

	if (dd_is_split(&meta->base->geo))
		used = use == DD_USE_DATA ? data : tree;
	return capacity - min(capacity, used);
}

static unsigned int free_in(struct dd_meta *meta, struct dd_page *directory, u64 group,
			    enum dd_use use)
{
	const struct dd_descriptor *desc = dd_descriptor_in(directory->data, group);

	return free_of(meta, dd_group_capacity(&meta->base->geo, group, use),
		       le32_to_cpu(desc->data_used),
		       le32_to_cpu(desc->tree_used), use);
}

unsigned int dd_group_free(struct dd_meta *meta, struct dd_cursor *cursor, u64 group,
			   enum dd_use use)
{
	unsigned int free;

	mutex_lock(&cursor->directory->lock);
	free = dd_group_is_suspect(cursor, group) ? 0 : free_in(meta, cursor->directory, group, use);
	if (use == DD_USE_DATA && dd_group_grant(meta, cursor->directory, group) != DD_GRANT_OWN)
		free = 0;
	mutex_unlock(&cursor->directory->lock);
	return free;
}

u64 dd_groups_free_at_best(struct dd_meta *meta, enum dd_use use)
{
	/* What lies in the tail counts too, so that there is room for it. */
	const struct dd_geometry geo = dd_usable_geometry(meta);

	if (dd_has_grants(&meta->base->geo) && use == DD_USE_DATA)
		return free_of(meta, dd_stake(meta, DD_STAKE_CAPACITY),
			       dd_stake(meta, DD_STAKE_USED), 0, use);
	return free_of(meta, dd_capacity(&geo, use),
		       atomic64_read(&meta->groups.data_used),
		       atomic64_read(&meta->groups.tree_used), use);
}

u64 dd_groups_free(struct dd_meta *meta, enum dd_use use)
{
	u64 free;

	if (dd_has_grants(&meta->base->geo) && use == DD_USE_DATA)
		return dd_stake(meta, DD_STAKE_FREE);
	free = dd_groups_free_at_best(meta, use);
	return free - min_t(u64, free, atomic64_read(&meta->groups.withheld[use]));
}

void dd_group_unsync(struct dd_meta *meta, struct dd_page *directory, u64 group)
{
	lockdep_assert_held(&directory->lock);
	/* Its tables cannot be written for now, so it must not be closed either. */
	directory->dir.touched |= dd_group_bit(group);
	directory->dir.unsynced |= dd_group_bit(group);
	WRITE_ONCE(directory->dir.guarded, directory->dir.guarded & ~dd_group_bit(group));
	dd_page_dirty(meta, directory, DD_DIRTY_DIRECTORY);
}

static void activate(struct dd_meta *meta, struct dd_page *directory)
{
	struct dd_groups *groups = &meta->groups;

	dd_page_hold(meta, directory);
	atomic_inc(&groups->active_pages);
	spin_lock(&groups->lock);
	list_add_tail(&directory->dir.active, &groups->active);
	spin_unlock(&groups->lock);
}

void dd_group_mark(struct dd_meta *meta, struct dd_page *directory, u64 group, u32 flag)
{
	struct dd_descriptor *desc = dd_descriptor_in(directory->data, group);

	lockdep_assert_held(&directory->lock);
	directory->dir.touched |= dd_group_bit(group);
	if (desc->flags & cpu_to_le32(flag))
		return;

	desc->flags |= cpu_to_le32(flag);
	if (flag == DD_GROUP_OPEN)
		atomic_inc(&meta->groups.open);
	if (!directory->dir.marked)
		activate(meta, directory);
	directory->dir.marked |= dd_group_bit(group);
	dd_group_unsync(meta, directory, group);
}

int dd_group_open(struct dd_meta *meta, struct dd_cursor *cursor, u64 group)
{
	int err = dd_group_seek(meta, cursor, group);
	struct dd_page *directory = cursor->directory;

	/* Pairs with the release below: a commit that copies what follows also finds the mark. */
	if (err || smp_load_acquire(&directory->dir.opened) & dd_group_bit(group))
		return err;

	mutex_lock(&directory->lock);
	if (!dd_group_is_suspect(cursor, group)) {
		dd_group_mark(meta, directory, group, DD_GROUP_OPEN);
		smp_store_release(&directory->dir.opened, /* see above */
				  directory->dir.opened | dd_group_bit(group));
	}
	mutex_unlock(&directory->lock);
	return 0;
}

static void add_to_sums(struct dd_groups *groups, s64 data, s64 tree, s64 references, s64 tables)
{
	if (data)
		atomic64_add(data, &groups->data_used);
	if (tree)
		atomic64_add(tree, &groups->tree_used);
	if (references)
		atomic64_add(references, &groups->references);
	if (tables)
		atomic64_add(tables, &groups->tables_used);
}

static void add_to_pack_sums(struct dd_groups *groups, s64 pack_blocks, s64 packed_blocks)
{
	if (pack_blocks)
		atomic64_add(pack_blocks, &groups->pack_blocks);
	if (packed_blocks)
		atomic64_add(packed_blocks, &groups->packed_blocks);
}

int dd_group_account(struct dd_meta *meta, struct dd_page *directory, u64 group,
		     struct dd_delta delta)
{
	struct dd_descriptor *desc = dd_descriptor_in(directory->data, group);
	struct dd_groups *groups = &meta->groups;
	struct dd_stakes before = {}, after;

	lockdep_assert_held(&directory->lock);
	if (dd_has_grants(&meta->base->geo))
		before = dd_stakes_of(meta, directory, group);
	if ((s64)le32_to_cpu(desc->data_used) + delta.data < 0 ||
	    (s64)le32_to_cpu(desc->tree_used) + delta.tree < 0 ||
	    le16_to_cpu(desc->ledger) + delta.ledger < 0 ||
	    le16_to_cpu(desc->pack_blocks) + delta.pack_blocks < 0 ||
	    (s64)le32_to_cpu(desc->packed_blocks) + delta.packed_blocks < 0 ||
	    (s64)le64_to_cpu(desc->references) + delta.references < 0)
		return dd_damaged(meta->base, directory->block, "A group's sums are below its counts");

	le32_add_cpu(&desc->data_used, delta.data);
	le32_add_cpu(&desc->tree_used, delta.tree);
	le64_add_cpu(&desc->references, delta.references);
	le16_add_cpu(&desc->ledger, delta.ledger);
	le16_add_cpu(&desc->pack_blocks, delta.pack_blocks);
	le32_add_cpu(&desc->packed_blocks, delta.packed_blocks);
	note_sharing(directory, group);
	if (directory->id.index >= READ_ONCE(groups->summed) &&
	    directory->id.index < groups->unsummed_end)
		return 0;
	add_to_sums(groups, delta.data, delta.tree, delta.references, delta.tables);
	add_to_pack_sums(groups, delta.pack_blocks, delta.packed_blocks);
	if (dd_has_grants(&meta->base->geo)) {
		after = dd_stakes_of(meta, directory, group);
		dd_stakes_change(meta, &before, &after);
	}
	return 0;
}

void dd_groups_write(struct dd_meta *meta, struct list_head *copied)
{
	struct dd_page *page, *next;
	LIST_HEAD(pages);

	lockdep_assert_held(&meta->commit.lock);
	dd_dirty_take(meta, DD_DIRTY_DIRECTORY, &pages);
	list_for_each_entry_safe(page, next, &pages, dirty) {
		void *copy = dd_pageout_buffer(&meta->pageout);

		mutex_lock(&page->lock);
		dd_page_snapshot(page, copy, copied);
		page->dir.syncing = page->dir.unsynced;
		page->dir.unsynced = 0;
		mutex_unlock(&page->lock);
		dd_pageout_add(&meta->pageout, copy, page->block, page->id);
	}
}

void dd_groups_synced(struct dd_meta *meta, struct list_head *copied)
{
	struct dd_page *page;

	lockdep_assert_held(&meta->commit.lock);
	list_for_each_entry(page, copied, in_commit) {
		mutex_lock(&page->lock);
		page->dir.syncing = 0;
		mutex_unlock(&page->lock);
	}
	dd_dirty_release(meta, copied);
}

int dd_groups_sync(struct dd_meta *meta)
{
	LIST_HEAD(copied);
	int err;

	dd_groups_write(meta, &copied);
	err = dd_pageout_sync(&meta->pageout);
	if (err)
		list_del(&copied);	/* the pages stay in memory, unsynced for good */
	else
		dd_groups_synced(meta, &copied);
	return err;
}

/* An empty group is as well described as one that was never used, so this needs no order. */
int dd_groups_blank(struct dd_meta *meta, u64 first)
{
	struct dd_cursor cursor = {};
	u64 group = first;
	int err;

	if (!(group % DD_DIRECTORY_GROUPS) || group >= meta->groups.pages * DD_DIRECTORY_GROUPS)
		return 0;
	err = dd_group_seek(meta, &cursor, group);
	if (err)
		return err;
	mutex_lock(&cursor.directory->lock);
	for (; group % DD_DIRECTORY_GROUPS; group++)
		*dd_descriptor_in(cursor.directory->data, group) = (struct dd_descriptor){};
	dd_page_dirty(meta, cursor.directory, DD_DIRTY_DIRECTORY);
	mutex_unlock(&cursor.directory->lock);
	dd_cursor_release(meta, &cursor);
	return 0;
}

int dd_groups_cut(struct dd_meta *meta, u64 first, u64 tables)
{
	struct dd_groups *groups = &meta->groups;
	const u64 pages = min(groups->pages, DIV_ROUND_UP_ULL(first, DD_DIRECTORY_GROUPS));
	const int err = dd_groups_sync(meta);
	struct dd_page *page;
	unsigned long index;

	if (err)
		return err;
	xa_for_each_start(&groups->resident, index, page, pages) {
		xa_erase(&groups->resident, index);
		atomic_dec(&groups->resident_pages);
		dd_page_put(meta, page);
	}
	atomic64_sub(tables, &groups->tables_used);
	WRITE_ONCE(groups->summed, min(groups->summed, pages));
	groups->unsummed_end = min(groups->unsummed_end, pages);
	WRITE_ONCE(groups->pages, pages);
	meta->header.super.directory_pages = cpu_to_le64(pages);
	return 0;
}

static void unmark(struct dd_meta *meta, struct dd_page *directory, u64 resting)
{
	unsigned int i;

	for (i = 0; i < DD_DIRECTORY_GROUPS; i++) {
		struct dd_descriptor *desc = dd_descriptor_in(directory->data, i);

		if (!(resting & BIT_ULL(i)))
			continue;
		desc->flags &= ~cpu_to_le32(DD_GROUP_WRITING);
		if (desc->flags && !(directory->dir.suspect & BIT_ULL(i))) {
			desc->flags = 0;
			atomic_dec(&meta->groups.open);
		}
	}
	directory->dir.marked &= ~resting;
	dd_page_dirty(meta, directory, DD_DIRTY_DIRECTORY);
}

int dd_groups_close(struct dd_meta *meta, bool all)
{
	struct dd_groups *groups = &meta->groups;
	struct dd_page *page, *next;
	LIST_HEAD(pages);

	lockdep_assert_held(&meta->commit.lock);
	spin_lock(&groups->lock);
	list_splice_init(&groups->active, &pages);
	spin_unlock(&groups->lock);

	list_for_each_entry_safe(page, next, &pages, dir.active) {
		u64 resting;
		bool idle;

		mutex_lock(&page->lock);
		resting = page->dir.marked & (all ? ~0ULL : ~page->dir.touched);
		page->dir.touched = 0;
		WRITE_ONCE(page->dir.opened, 0);
		WRITE_ONCE(page->dir.guarded, 0);
		if (resting)
			unmark(meta, page, resting);
		idle = !page->dir.marked;
		if (idle)
			list_del_init(&page->dir.active);
		mutex_unlock(&page->lock);
		if (idle) {
			atomic_dec(&groups->active_pages);
			dd_page_put(meta, page);
		}
	}

	spin_lock(&groups->lock);
	list_splice(&pages, &groups->active);
	spin_unlock(&groups->lock);

	/* Only now: a touch by a request of the new cohort must not have been erased above. */
	smp_store_release(&groups->cohort, groups->cohort + 1);
	return dd_groups_sync(meta);
}

bool dd_groups_are_crowded(struct dd_meta *meta)
{
	return atomic_read(&meta->groups.active_pages) > dd_cache_dirty_limit(&meta->cache) / 3;
}

/* Adds a group's descriptor to the sums, or with a @sign of -1 takes it out. */
static void sum_group(struct dd_meta *meta, struct dd_page *directory, u64 group, s64 sign)
{
	const struct dd_descriptor *desc = dd_descriptor_in(directory->data, group);
	const bool suspect = directory->dir.suspect & dd_group_bit(group);
	const struct dd_stakes none = {}, stakes = dd_stakes_of(meta, directory, group);
	enum dd_use use;

	dd_stakes_change(meta, sign > 0 ? &none : &stakes, sign > 0 ? &stakes : &none);
	add_to_sums(&meta->groups, sign * le32_to_cpu(desc->data_used),
		    sign * le32_to_cpu(desc->tree_used), sign * le64_to_cpu(desc->references),
		    sign * (hweight64(le64_to_cpu(desc->counts_written)) +
			    hweight64(le64_to_cpu(desc->fingerprints_written))));
	add_to_pack_sums(&meta->groups, sign * le16_to_cpu(desc->pack_blocks),
			 sign * le32_to_cpu(desc->packed_blocks));
	for (use = DD_USE_DATA; use <= DD_USE_TREE; use++) {
		const s64 known = dd_group_capacity(&meta->base->geo, group, use) -
				  (suspect ? free_in(meta, directory, group, use) : 0);

		atomic64_sub(sign * known, &meta->groups.withheld[use]);
	}
}

int dd_groups_sum_page(struct dd_meta *meta)
{
	const u64 first = meta->groups.summed * DD_DIRECTORY_GROUPS;
	struct dd_cursor cursor = {};
	int result = dd_group_seek(meta, &cursor, first);
	u64 group;

	if (result)
		return result;
	mutex_lock(&cursor.directory->lock);
	for (group = first; group < first + DD_DIRECTORY_GROUPS; group++)
		sum_group(meta, cursor.directory, group, 1);
	WRITE_ONCE(meta->groups.summed, meta->groups.summed + 1);
	result = hweight64(cursor.directory->dir.suspect);
	mutex_unlock(&cursor.directory->lock);
	dd_cursor_release(meta, &cursor);
	return result;
}

void dd_group_suspect(struct dd_meta *meta, struct dd_page *directory, u64 group)
{
	mutex_lock(&directory->lock);
	dd_descriptor_in(directory->data, group)->flags |= cpu_to_le32(DD_GROUP_OPEN);
	WRITE_ONCE(directory->dir.suspect, directory->dir.suspect | dd_group_bit(group));
	dd_page_dirty(meta, directory, DD_DIRTY_DIRECTORY);
	mutex_unlock(&directory->lock);
}

/*
 * A request may have found the group suspect, and so not opened it, for a drop that is still to
 * come. It therefore becomes an ordinary open group, which closes once those have drained.
 */
void dd_group_clear(struct dd_meta *meta, struct dd_page *directory, u64 group,
		    const struct dd_descriptor *rebuilt)
{
	struct dd_descriptor *desc = dd_descriptor_in(directory->data, group);

	mutex_lock(&directory->lock);
	sum_group(meta, directory, group, -1);
	desc->data_used = rebuilt->data_used;
	desc->tree_used = rebuilt->tree_used;
	desc->references = rebuilt->references;
	desc->ledger = rebuilt->ledger;
	desc->pack_blocks = rebuilt->pack_blocks;
	desc->packed_blocks = rebuilt->packed_blocks;
	desc->counts_written = rebuilt->counts_written;
	note_sharing(directory, group);
	desc->flags &= ~cpu_to_le32(DD_GROUP_OPEN);
	dd_group_mark(meta, directory, group, DD_GROUP_OPEN);
	/* Pairs with dd_group_is_suspect(). */
	smp_store_release(&directory->dir.suspect, directory->dir.suspect & ~dd_group_bit(group));
	sum_group(meta, directory, group, 1);
	mutex_unlock(&directory->lock);
}

enum dd_grant dd_group_grant(struct dd_meta *meta, struct dd_page *directory, u64 group)
{
	if (!dd_has_grants(&meta->base->geo))
		return DD_GRANT_OWN;
	return le32_to_cpu(READ_ONCE(dd_descriptor_in(directory->data, group)->grant));
}

bool dd_block_is_foreign(struct dd_meta *meta, struct dd_cursor *cursor, dd_physical_t block)
{
	const u64 group = dd_group_of(block);

	return dd_has_grants(&meta->base->geo) && !dd_group_seek(meta, cursor, group) &&
	       dd_group_grant(meta, cursor->directory, group) == DD_GRANT_FOREIGN;
}

struct dd_stakes dd_stakes_of(struct dd_meta *meta, struct dd_page *directory, u64 group)
{
	const struct dd_descriptor *desc = dd_descriptor_in(directory->data, group);
	const enum dd_grant grant = dd_group_grant(meta, directory, group);
	const s64 used = le32_to_cpu(desc->data_used);
	struct dd_stakes stakes = {};
	s64 *blocks = stakes.blocks;

	lockdep_assert_held(&directory->lock);
	if (!dd_has_grants(&meta->base->geo))
		return stakes;
	if (grant == DD_GRANT_FOREIGN) {
		blocks[DD_STAKE_FOREIGN] = used;
		blocks[DD_STAKE_BORROWED] = le16_to_cpu(desc->ledger);
		return stakes;
	}
	blocks[DD_STAKE_CAPACITY] = dd_group_capacity(&meta->base->geo, group, DD_USE_DATA);
	blocks[DD_STAKE_USED] = used;
	blocks[DD_STAKE_PINNED] = le16_to_cpu(desc->ledger);
	if (grant == DD_GRANT_OWN && !(directory->dir.suspect & dd_group_bit(group)))
		blocks[DD_STAKE_FREE] = blocks[DD_STAKE_CAPACITY] - used;
	return stakes;
}

void dd_stakes_change(struct dd_meta *meta, const struct dd_stakes *from,
		      const struct dd_stakes *to)
{
	unsigned int i;

	for (i = 0; i < DD_STAKE_COUNT; i++)
		if (to->blocks[i] != from->blocks[i])
			atomic64_add(to->blocks[i] - from->blocks[i], &meta->stakes[i]);
}

u64 dd_stake(struct dd_meta *meta, enum dd_stake stake)
{
	return max_t(s64, atomic64_read(&meta->stakes[stake]), 0);
}

/*
 * An allocation looks at the grant under the same lock as it counts its blocks. So if all blocks
 * in use are pinned, no write to the group is in flight, and none can start.
 */
static int change_grant(struct dd_meta *meta, struct dd_page *directory, u64 group,
			enum dd_grant grant)
{
	struct dd_descriptor *desc = dd_descriptor_in(directory->data, group);
	const struct dd_stakes before = dd_stakes_of(meta, directory, group);
	struct dd_stakes after;

	if (grant == le32_to_cpu(desc->grant))
		return 0;
	if (directory->dir.suspect & dd_group_bit(group) ||
	    (grant == DD_GRANT_FOREIGN && le32_to_cpu(desc->data_used) != le16_to_cpu(desc->ledger)))
		return -EBUSY;
	WRITE_ONCE(desc->grant, cpu_to_le32(grant));
	after = dd_stakes_of(meta, directory, group);
	dd_stakes_change(meta, &before, &after);
	dd_group_unsync(meta, directory, group);
	return 0;
}

int dd_group_set_grant(struct dd_meta *meta, struct dd_page *directory, u64 group,
		       enum dd_grant grant)
{
	int err;

	/* Waits out the discards below. Later ones find the new grant. */
	mutex_lock(&meta->passdown.busy_lock);
	mutex_lock(&directory->lock);
	err = change_grant(meta, directory, group, grant);
	mutex_unlock(&directory->lock);
	mutex_unlock(&meta->passdown.busy_lock);
	return err;
}
