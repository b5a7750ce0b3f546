// SPDX-License-Identifier: GPL-2.0-or-later
#include "meta/alloc.h"
#include "meta/refcount.h"
#include "meta/space.h"

#define LANE_SHIFT		18	/* a lane serves the logical space in slices of 1 GiB */
#define MIN_GROUPS_FOR_LANES	128
/*
 * One in so many groups, at the end, is used last. Nothing opens an empty group, so after a crash
 * that has left all others suspect, these take the writes.
 */
#define SPARE_SHARE		64
/* Groups tried for one allocation. More than two are needed only after a race. */
#define MAX_MOVES		8
/* Free blocks, whatever low_water_percent is. */
#define PLENTY			4096

void dd_alloc_init(struct dd_alloc *alloc)
{
	unsigned int i;

	for (i = 0; i < DD_LANES; i++)
		mutex_init(&alloc->lanes[i].lock);
	mutex_init(&alloc->tree_lane.lock);
	mutex_init(&alloc->pack_lane.lock);
	mutex_init(&alloc->rotor_lock);
}

/* A large metadata device adds groups that have only a pool. */
static u64 groups_for(struct dd_meta *meta, enum dd_use use)
{
	const struct dd_geometry geo = dd_usable_geometry(meta);
	u64 groups = dd_groups(&geo);

	if (use == DD_USE_TREE)
		return groups;
	/* A member's grants lie within its directory. */
	if (dd_has_grants(&meta->base->geo))
		groups = min(groups, READ_ONCE(meta->groups.pages) * DD_DIRECTORY_GROUPS);
	return min(groups, DIV_ROUND_UP_ULL(geo.data_blocks, DD_GROUP_BLOCKS));
}

static struct dd_slots usable_slots(struct dd_meta *meta, u64 group, enum dd_use use)
{
	const struct dd_geometry geo = dd_usable_geometry(meta);

	return dd_group_slots(&geo, group, use);
}

static u64 spare_among(struct dd_meta *meta, u64 groups)
{
	return groups < MIN_GROUPS_FOR_LANES || dd_has_grants(&meta->base->geo) ?
	       0 : groups / SPARE_SHARE;
}

void dd_alloc_confine(struct dd_meta *meta)
{
	u64 *rotor = meta->alloc.rotor;
	enum dd_use use;

	for (use = DD_USE_DATA; use <= DD_USE_TREE; use++)
		if (rotor[use] >=
		    min(groups_for(meta, use), meta->groups.pages * DD_DIRECTORY_GROUPS))
			rotor[use] = 0;
}

void dd_alloc_load(struct dd_meta *meta)
{
	meta->alloc.rotor[DD_USE_DATA] = le64_to_cpu(meta->header.super.data_group_hint);
	meta->alloc.rotor[DD_USE_TREE] = le64_to_cpu(meta->header.super.tree_group_hint);
	dd_alloc_confine(meta);
}

static void leave_group(struct dd_lane *lane)
{
	mutex_lock(&lane->lock);
	lane->left.first = lane->left.end;
	mutex_unlock(&lane->lock);
}

void dd_alloc_leave_groups(struct dd_alloc *alloc)
{
	unsigned int i;

	for (i = 0; i < DD_LANES; i++)
		leave_group(&alloc->lanes[i]);
	leave_group(&alloc->tree_lane);
	leave_group(&alloc->pack_lane);
}

bool dd_alloc_extend_toward(struct dd_meta *meta, u64 group)
{
	bool reached;

	mutex_lock(&meta->alloc.rotor_lock);
	reached = group < meta->groups.pages * DD_DIRECTORY_GROUPS;
	if (!reached)
		dd_groups_extend(meta);
	mutex_unlock(&meta->alloc.rotor_lock);
	return reached;
}

/* Turns the rotor to the next of the first @groups with @least free blocks, for at most one lap. */
static int turn_rotor(struct dd_meta *meta, struct dd_cursor *cursor, enum dd_use use, u64 groups,
		      unsigned int least)
{
	struct dd_alloc *alloc = &meta->alloc;
	u64 group = alloc->rotor[use] + alloc->turned[use], step;

	for (step = 0; step < groups; step++, group++) {
		int err;

		if (group >= groups)
			group = 0;
		if (group == meta->groups.pages * DD_DIRECTORY_GROUPS)
			dd_groups_extend(meta);
		err = dd_group_seek(meta, cursor, group);
		if (err)
			return err;
		if (dd_group_free(meta, cursor, group, use) >= least) {
			WRITE_ONCE(alloc->rotor[use], group);
			alloc->turned[use] = true;
			return 0;
		}
		cond_resched();
	}
	return -ENOSPC;
}

static int move_lane(struct dd_meta *meta, struct dd_cursor *cursor, struct dd_lane *lane,
		     enum dd_use use)
{
	struct dd_alloc *alloc = &meta->alloc;
	const u64 groups = groups_for(meta, use);
	const u64 spare = spare_among(meta, groups);
	/* Half the mean skips the crumbs of nearly full groups, yet some group always has it. */
	const unsigned int least = max(div64_u64(dd_groups_free(meta, use), 2 * groups), 1ULL);
	int err;

	mutex_lock(&alloc->rotor_lock);
	if (use == DD_USE_TREE && !dd_is_split(&meta->base->geo)) {
		/* Map pages go where data goes, so they open no group of their own. */
		alloc->rotor[use] = alloc->rotor[DD_USE_DATA];
		alloc->turned[use] = false;
	}
	err = turn_rotor(meta, cursor, use, groups - spare, least);
	if (err == -ENOSPC && spare)
		err = turn_rotor(meta, cursor, use, groups, least);
	if (err == -ENOSPC && least > 1)
		err = turn_rotor(meta, cursor, use, groups, 1);
	if (!err) {
		lane->group = alloc->rotor[use];
		lane->left = usable_slots(meta, lane->group, use);
		lane->crumbs = false;
	}
	mutex_unlock(&alloc->rotor_lock);
	return err;
}

/* Moves the lane to the next run of @want free slots. Returns 1, or 0 if its group has none. */
static int find_run(struct dd_meta *meta, struct dd_cursor *cursor, struct dd_lane *lane,
		    unsigned int want)
{
	struct dd_place place = { lane->group, lane->left.first };
	unsigned int run = 0;

	while (run < want && place.slot < lane->left.end) {
		const unsigned int end = min(lane->left.end,
					     round_up(place.slot + 1, DD_COUNT_SLOTS));
		int err = dd_ref_seek(meta, cursor, place);

		if (err == -EBUSY) {
			run = 0;
			place.slot = end;
			continue;
		}
		if (err)
			return err;
		mutex_lock(&cursor->table->lock);
		while (run < want && place.slot < end) {
			const unsigned int free = dd_free_slots(meta, cursor->table, place,
								min(want - run, end - place.slot));

			run = free ? run + free : 0;
			place.slot += max(free, 1U);
		}
		mutex_unlock(&cursor->table->lock);
	}
	if (run < want)
		return 0;
	lane->left.first = place.slot - run;
	return 1;
}

/* Returns the blocks taken from the lane's group, which is 0 if it has no fitting run. */
static int take_run(struct dd_meta *meta, struct dd_cursor *cursor, struct dd_lane *lane,
		    unsigned int want, struct dd_flight *run)
{
	int taken = 0;

	/* Another lane in the same group may get there first. */
	while (!taken) {
		int step = find_run(meta, cursor, lane, lane->crumbs ? 1 : want);

		if (step <= 0)
			return step;
		while (step && taken < want && lane->left.first < lane->left.end) {
			step = dd_ref_take(meta, cursor,
					   (struct dd_place){ lane->group, lane->left.first },
					   min(want - taken, lane->left.end - lane->left.first), run);
			if (step == -ESTALE) {
				lane->left.first = lane->left.end;
				return taken;
			}
			if (step < 0)
				return taken ?: step;
			taken += step;
			lane->left.first += step;
		}
	}
	return taken;
}

/* Map pages fill a group from its end, where they break up no data. */
static int take_last(struct dd_meta *meta, struct dd_cursor *cursor, struct dd_lane *lane,
		     u64 *block)
{
	int taken = 0;

	while (!taken && lane->left.first < lane->left.end) {
		const struct dd_place place = { lane->group, lane->left.end - 1 };

		*block = dd_block_at(&meta->base->geo, place.group, place.slot);
		taken = dd_ref_take(meta, cursor, place, 1, NULL);
		if (taken >= 0)
			lane->left.end--;
	}
	return taken;
}

static int search(struct dd_meta *meta, struct dd_cursor *cursor, struct dd_lane *lane,
		  enum dd_use use, unsigned int want, struct dd_flight *run)
{
	unsigned int moves = 0;

	for (;;) {
		int result = use == DD_USE_TREE ? take_last(meta, cursor, lane, &run->first.n) :
						  take_run(meta, cursor, lane, want, run);

		if (result)
			return result;
		if (cursor->nowait)
			return -EAGAIN;
		if (moves && want > 1 && !lane->crumbs) {
			lane->crumbs = true;
			continue;
		}
		result = moves++ < MAX_MOVES ? move_lane(meta, cursor, lane, use) : -ENOSPC;
		if (result)
			return result;
	}
}

static int take_from_lane(struct dd_meta *meta, struct dd_cursor *cursor, struct dd_lane *lane,
			  enum dd_use use, unsigned int want, struct dd_flight *run)
{
	int result = -ENOSPC;

	if (!cursor->nowait)
		mutex_lock(&lane->lock);
	else if (!mutex_trylock(&lane->lock))
		return -EAGAIN;
	if (cursor->evacuates || dd_space_room(meta, use) >= want) {
		result = search(meta, cursor, lane, use, want, run);
		if (result == -ENOSPC) {
			/* The only free blocks may be those that are being discarded below. */
			mutex_lock(&meta->passdown.busy_lock);
			result = search(meta, cursor, lane, use, want, run);
			mutex_unlock(&meta->passdown.busy_lock);
		}
	}
	mutex_unlock(&lane->lock);
	if (result > 0)
		dd_space_taken(meta);
	return result;
}

static struct dd_lane *lane_for(struct dd_meta *meta, dd_logical_t logical)
{
	if (groups_for(meta, DD_USE_DATA) < MIN_GROUPS_FOR_LANES)
		return &meta->alloc.lanes[0];
	return &meta->alloc.lanes[(logical.n >> LANE_SHIFT) % DD_LANES];
}

int dd_alloc_data(struct dd_meta *meta, struct dd_cursor *cursor, dd_logical_t logical,
		  unsigned int want, struct dd_flight *run)
{
	return take_from_lane(meta, cursor, lane_for(meta, logical), DD_USE_DATA, want, run);
}

bool dd_alloc_forecast(struct dd_meta *meta, dd_logical_t logical, dd_physical_t *next)
{
	const struct dd_lane *lane = lane_for(meta, logical);

	next->n = data_race(lane->group * DD_GROUP_BLOCKS + lane->left.first);
	return !data_race(lane->crumbs) && !atomic_read(&meta->low_space) &&
	       dd_space_room(meta, DD_USE_DATA) >= PLENTY;
}

int dd_alloc_tree_page(struct dd_meta *meta, struct dd_cursor *cursor, u64 *block)
{
	struct dd_flight page = {};
	const int result = take_from_lane(meta, cursor, &meta->alloc.tree_lane, DD_USE_TREE, 1, &page);

	*block = page.first.n;
	return min(result, 0);
}

/* Returns 1, or 0 if the lane's group has no room for it. */
static int take_pack(struct dd_meta *meta, struct dd_cursor *cursor, struct dd_lane *lane,
		     const struct dd_pack_shape *shape, struct dd_flight *run)
{
	int result;

	while ((result = find_run(meta, cursor, lane, shape->length)) > 0) {
		result = dd_ref_take_pack(meta, cursor, (struct dd_place){ lane->group, lane->left.first },
					  shape, run);
		/* The run may cross into the next count page. */
		lane->left.first += result > 0 ? shape->length : 1;
		if (result)
			break;
	}
	return result;
}

static int search_for_pack(struct dd_meta *meta, struct dd_cursor *cursor, struct dd_lane *lane,
			   const struct dd_pack_shape *shape, struct dd_flight *run)
{
	unsigned int moves = 0;
	int result = 0;

	while (!result && !(result = take_pack(meta, cursor, lane, shape, run)))
		result = moves++ < MAX_MOVES ? move_lane(meta, cursor, lane, DD_USE_DATA) : -ENOSPC;
	return min(result, 0);
}

int dd_alloc_pack(struct dd_meta *meta, struct dd_cursor *cursor, const struct dd_pack_shape *shape,
		  struct dd_flight *run)
{
	struct dd_lane *lane = &meta->alloc.pack_lane;
	int err;

	if (!cursor->evacuates && dd_space_room_for_packs(meta) < shape->length)
		return -ENOSPC;
	mutex_lock(&lane->lock);
	err = search_for_pack(meta, cursor, lane, shape, run);
	if (err == -ENOSPC) {
		mutex_lock(&meta->passdown.busy_lock);
		err = search_for_pack(meta, cursor, lane, shape, run);
		mutex_unlock(&meta->passdown.busy_lock);
	}
	mutex_unlock(&lane->lock);
	if (!err)
		dd_space_taken(meta);
	return err;
}

/* The directory grows by a page at a time, so that is how far it may be overtaken. */
u64 dd_alloc_groups_on_offer(struct dd_meta *meta)
{
	const u64 groups = groups_for(meta, DD_USE_DATA);

	return min(groups - spare_among(meta, groups),
		   (READ_ONCE(meta->groups.pages) + 1) * DD_DIRECTORY_GROUPS);
}

/* A lane of the caller's own, over @most slots from @first on. */
static void open_lane(struct dd_meta *meta, struct dd_lane *lane, dd_physical_t first,
		      unsigned int most)
{
	const unsigned int slot = first.n % DD_GROUP_BLOCKS;

	lane->group = dd_group_of(first);
	lane->left = usable_slots(meta, lane->group, DD_USE_DATA);
	lane->left.first = max(lane->left.first, slot);
	lane->left.end = min(lane->left.end, slot + most);
	lane->crumbs = false;
}

int dd_alloc_next_free(struct dd_meta *meta, struct dd_cursor *cursor, dd_physical_t *first)
{
	unsigned int length = 0, step;
	struct dd_lane lane;
	int result;

	open_lane(meta, &lane, *first, DD_GROUP_BLOCKS);
	if (lane.left.first >= lane.left.end)
		return 0;
	first->n = dd_block_at(&meta->base->geo, lane.group, lane.left.first);
	if (lane.group >= READ_ONCE(meta->groups.pages) * DD_DIRECTORY_GROUPS)
		return lane.left.end - lane.left.first;
	result = dd_group_seek(meta, cursor, lane.group);
	if (result || !dd_group_free(meta, cursor, lane.group, DD_USE_DATA))
		return result;

	/* Blocks that are being discarded below would be passed over. */
	mutex_lock(&meta->passdown.busy_lock);
	result = find_run(meta, cursor, &lane, 1);
	mutex_unlock(&meta->passdown.busy_lock);
	if (result <= 0)
		return result;
	first->n = dd_block_at(&meta->base->geo, lane.group, lane.left.first);
	do {
		step = dd_ref_free_run(meta, cursor, dd_physical_add(*first, length),
				       lane.left.end - lane.left.first - length);
		length += step;
	} while (step && lane.left.first + length < lane.left.end);
	return length;
}

int dd_alloc_at(struct dd_meta *meta, struct dd_cursor *cursor, dd_physical_t *goal,
		unsigned int want, struct dd_flight *run)
{
	struct dd_lane lane;
	int result;

	if (cursor->nowait)
		return -EAGAIN;
	if (dd_group_of(*goal) >= dd_alloc_groups_on_offer(meta) ||
	    dd_space_room(meta, DD_USE_DATA) < want)
		return -ENOSPC;
	open_lane(meta, &lane, *goal, want);
	dd_alloc_extend_toward(meta, lane.group);
	result = dd_group_seek(meta, cursor, lane.group);
	if (result || dd_group_free(meta, cursor, lane.group, DD_USE_DATA) < want)
		return result ?: -ENOSPC;

	mutex_lock(&meta->passdown.busy_lock);
	result = take_run(meta, cursor, &lane, want, run) ?: -ENOSPC;
	mutex_unlock(&meta->passdown.busy_lock);
	if (result > 0) {
		goal->n += result;
		dd_space_taken(meta);
	}
	return result;
}
