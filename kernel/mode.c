// SPDX-License-Identifier: GPL-2.0-or-later
/* The volume's mode, and the events that announce it. docs/recovery.md lists what changes it. */
#include "volume.h"

static void run_event(struct work_struct *work)
{
	struct dd_volume *vol = container_of(work, struct dd_volume, event_work);

	mutex_lock(&vol->event_lock);
	if (vol->table)
		dm_table_event(vol->table);
	mutex_unlock(&vol->event_lock);
}

void dd_mode_init(struct dd_volume *vol)
{
	mutex_init(&vol->event_lock);
	INIT_WORK(&vol->event_work, run_event);
}

/* Not on a queue of ours: sending an event allocates memory as it pleases. */
void dd_raise_event(struct dd_volume *vol)
{
	schedule_work(&vol->event_work);
}

bool dd_change_mode(struct dd_volume *vol, enum dd_mode from, enum dd_mode to)
{
	if (READ_ONCE(vol->mode) != from || cmpxchg(&vol->mode, from, to) != from)
		return false;
	if (to < DD_MODE_RO)
		DMWARN_LIMIT("%s: the mode is now %s", vol->name, dd_mode_names[to]);
	dd_raise_event(vol);
	return true;
}

static bool degrade(struct dd_volume *vol, enum dd_mode to)
{
	enum dd_mode from;

	while ((from = READ_ONCE(vol->mode)) < to)
		if (dd_change_mode(vol, from, to))
			return true;
	return false;
}

void dd_fail(struct dd_volume *vol, const char *why)
{
	if (degrade(vol, DD_MODE_FAIL))
		DMERR("%s: failing all I/O until restarted: %s", vol->name, why);
}

int dd_stop_writing(struct dd_volume *vol, const char *why, ...)
{
	va_list args;
	struct va_format text = { why, &args };

	va_start(args, why);
	if (degrade(vol, DD_MODE_RO))
		DMERR("%s: read-only until restarted: %pV", vol->name, &text);
	va_end(args);
	return -EIO;
}

int dd_damaged(struct dd_volume *vol, u64 block, const char *fault)
{
	DMERR_LIMIT("%s: damage at block %llu of %pg: %s", vol->name, block, vol->metadata, fault);
	return dd_stop_writing(vol, "its metadata is damaged; stop it and run dedupctl check");
}
