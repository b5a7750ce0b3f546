// SPDX-License-Identifier: GPL-2.0-or-later
#include "base/mode.h"

static void run_event(struct work_struct *work)
{
	struct dd_base *base = container_of(work, struct dd_base, event_work);

	mutex_lock(&base->event_lock);
	if (base->table)
		dm_table_event(base->table);
	mutex_unlock(&base->event_lock);
}

void dd_mode_init(struct dd_base *base)
{
	mutex_init(&base->event_lock);
	spin_lock_init(&base->cause_lock);
	INIT_WORK(&base->event_work, run_event);
}

/* Not on a queue of ours: sending an event allocates memory as it pleases. */
void dd_raise_event(struct dd_base *base)
{
	schedule_work(&base->event_work);
}

void dd_incidents_changed(struct dd_base *base)
{
	struct dd_incidents *incidents = &base->incidents;
	const unsigned long wait = incidents->quiet_until - jiffies;

	lockdep_assert_held(&base->cause_lock);
	if (incidents->is_kept)
		queue_delayed_work(system_long_wq, &incidents->work,
				   wait <= DD_INCIDENT_SECONDS * HZ ? wait : 0);
}

void dd_note_incident(struct dd_base *base, enum dd_incident_kind kind, const char *text, ...)
{
	struct dd_incident *last = &base->incidents.last[kind];
	unsigned long flags;
	va_list args;

	spin_lock_irqsave(&base->cause_lock, flags);
	memset(last->text, 0, sizeof(last->text));
	va_start(args, text);
	vscnprintf(last->text, sizeof(last->text), text, args);
	va_end(args);
	last->time = cpu_to_le64(ktime_get_real_seconds());
	last->count = cpu_to_le64(le64_to_cpu(last->count) + 1 ?: U64_MAX);
	base->incidents.unsaved = true;
	base->incidents.unannounced = true;
	/* The first of its kind does not wait for those of another. */
	if (le64_to_cpu(last->count) == 1 && base->incidents.is_kept)
		mod_delayed_work(system_long_wq, &base->incidents.work, 0);
	dd_incidents_changed(base);
	spin_unlock_irqrestore(&base->cause_lock, flags);
}

bool dd_change_mode(struct dd_base *base, enum dd_mode from, enum dd_mode to)
{
	if (READ_ONCE(base->mode) != from)
		return false;
	/* First, so that whoever sees the mode sees this too. */
	if (to == DD_MODE_OUT_OF_SPACE)
		WRITE_ONCE(base->full_since, jiffies);
	if (cmpxchg(&base->mode, from, to) != from)
		return false;
	if (to == DD_MODE_OUT_OF_SPACE)
		dd_note_incident(base, DD_INCIDENT_FULL, "%s ran out of space",
				 dd_device_is_full(base) ? "the device below" : "the volume");
	if (to >= DD_MODE_RO)
		return true;
	DMWARN_LIMIT("%s: the mode is now %s", base->name, dd_mode_names[to]);
	dd_raise_event(base);
	return true;
}

static void degrade(struct dd_base *base, enum dd_mode to, const char *why)
{
	enum dd_mode from;
	unsigned long flags;
	bool changed = false;

	spin_lock_irqsave(&base->cause_lock, flags);
	while (!changed && (from = READ_ONCE(base->mode)) < to)
		changed = dd_change_mode(base, from, to);
	if (changed)
		strscpy(base->cause, why, sizeof(base->cause));
	spin_unlock_irqrestore(&base->cause_lock, flags);
	if (!changed)
		return;
	DMERR("%s: %s until restarted: %s", base->name,
	      to == DD_MODE_FAIL ? "failing all I/O" : "read-only", why);
	dd_note_incident(base, DD_INCIDENT_MODE, "the mode became %s: %s", dd_mode_names[to], why);
	dd_raise_event(base);
}

void dd_fail(struct dd_base *base, const char *why)
{
	degrade(base, DD_MODE_FAIL, why);
}

int dd_stop_writing(struct dd_base *base, const char *why, ...)
{
	char text[DD_CAUSE_SIZE];
	va_list args;

	va_start(args, why);
	vscnprintf(text, sizeof(text), why, args);
	va_end(args);
	degrade(base, DD_MODE_RO, text);
	return -EIO;
}

int dd_damaged(struct dd_base *base, u64 block, const char *fault)
{
	DMERR_LIMIT("%s: damage at block %llu of %pg: %s", base->name, block, base->metadata, fault);
	dd_note_incident(base, DD_INCIDENT_DAMAGE, "metadata block %llu is damaged: %s", block, fault);
	return dd_stop_writing(base, "its metadata is damaged; stop it and run dedupctl check");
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

void dd_note_failure(struct dd_base *base, const struct dd_failure *failure)
{
	char text[DD_CAUSE_SIZE];
	unsigned long flags;

	if (failure->sectors)
		snprintf(text, sizeof(text), "a %s of %llu bytes at byte %llu failed %s", failure->what,
			 (u64)failure->sectors * DD_SECTOR_SIZE, (u64)failure->sector * DD_SECTOR_SIZE,
			 error_text(failure->error));
	else
		snprintf(text, sizeof(text), "a %s failed %s", failure->what, error_text(failure->error));
	spin_lock_irqsave(&base->cause_lock, flags);
	strscpy(base->failure, text, sizeof(base->failure));
	spin_unlock_irqrestore(&base->cause_lock, flags);
	if (failure->writes && !READ_ONCE(base->read_only))
		dd_note_incident(base, DD_INCIDENT_FAILED_WRITE, "%s", text);
}

void dd_set_table(struct dd_base *base, struct dm_table *table)
{
	mutex_lock(&base->event_lock);
	base->table = table;
	mutex_unlock(&base->event_lock);
}
