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

bool dd_change_mode(struct dd_base *base, enum dd_mode from, enum dd_mode to)
{
	if (READ_ONCE(base->mode) != from || cmpxchg(&base->mode, from, to) != from)
		return false;
	if (to < DD_MODE_RO)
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
	if (changed)
		DMERR("%s: %s until restarted: %s", base->name,
		      to == DD_MODE_FAIL ? "failing all I/O" : "read-only", why);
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
	return dd_stop_writing(base, "its metadata is damaged; stop it and run dedupctl check");
}

void dd_note_failure(struct dd_base *base, const struct dd_failure *failure)
{
	unsigned long flags;

	spin_lock_irqsave(&base->cause_lock, flags);
	base->failure = *failure;
	spin_unlock_irqrestore(&base->cause_lock, flags);
}

void dd_set_table(struct dd_base *base, struct dm_table *table)
{
	mutex_lock(&base->event_lock);
	base->table = table;
	mutex_unlock(&base->event_lock);
}
