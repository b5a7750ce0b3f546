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
	spin_lock_init(&vol->cause_lock);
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

static void degrade(struct dd_volume *vol, enum dd_mode to, const char *why)
{
	enum dd_mode from;
	unsigned long flags;
	bool changed = false;

	spin_lock_irqsave(&vol->cause_lock, flags);
	while (!changed && (from = READ_ONCE(vol->mode)) < to)
		changed = dd_change_mode(vol, from, to);
	if (changed)
		strscpy(vol->cause, why, sizeof(vol->cause));
	spin_unlock_irqrestore(&vol->cause_lock, flags);
	if (changed)
		DMERR("%s: %s until restarted: %s", vol->name,
		      to == DD_MODE_FAIL ? "failing all I/O" : "read-only", why);
}

void dd_fail(struct dd_volume *vol, const char *why)
{
	degrade(vol, DD_MODE_FAIL, why);
}

int dd_stop_writing(struct dd_volume *vol, const char *why, ...)
{
	char text[DD_CAUSE_SIZE];
	va_list args;

	va_start(args, why);
	vscnprintf(text, sizeof(text), why, args);
	va_end(args);
	degrade(vol, DD_MODE_RO, text);
	return -EIO;
}

int dd_damaged(struct dd_volume *vol, u64 block, const char *fault)
{
	DMERR_LIMIT("%s: damage at block %llu of %pg: %s", vol->name, block, vol->metadata, fault);
	return dd_stop_writing(vol, "its metadata is damaged; stop it and run dedupctl check");
}

void dd_note_failure(struct dd_volume *vol, const struct dd_failure *failure)
{
	unsigned long flags;

	spin_lock_irqsave(&vol->cause_lock, flags);
	vol->failure = *failure;
	spin_unlock_irqrestore(&vol->cause_lock, flags);
}

static const char *error_text(int error)
{
	switch (error) {
	case -ENOSPC:
		return "for lack of space";
	case -ETIMEDOUT:
		return "because the device below timed out";
	case -ENODATA:
		return "with a medium error";
	case -ENODEV:
		return "because the device below is offline";
	default:
		return "with an I/O error";
	}
}

void dd_answer_cause(struct dd_volume *vol, struct dd_reply *reply)
{
	const struct dd_failure *last = &vol->failure;

	spin_lock_irq(&vol->cause_lock);
	if (vol->cause[0])
		dd_say(reply, "mode %s\n", vol->cause);
	if (last->what && last->sectors)
		dd_say(reply, "error a %s of %llu bytes at byte %llu failed %s\n", last->what,
		       (u64)last->sectors * DD_SECTOR_SIZE, (u64)last->sector * DD_SECTOR_SIZE,
		       error_text(last->error));
	else if (last->what)
		dd_say(reply, "error a %s failed %s\n", last->what, error_text(last->error));
	spin_unlock_irq(&vol->cause_lock);
}
