/* SPDX-License-Identifier: GPL-2.0-or-later */
/* The volume's mode and incidents, and their events. docs/recovery.md lists what changes the mode. */
#ifndef DD_MODE_H
#define DD_MODE_H

#include "base/base.h"

static inline enum dd_mode dd_mode(struct dd_base *base)
{
	const enum dd_mode mode = READ_ONCE(base->mode);

	return READ_ONCE(base->read_only) && mode < DD_MODE_RO ? DD_MODE_RO : mode;
}

static inline bool dd_is_writable(struct dd_base *base)
{
	return dd_mode(base) < DD_MODE_RO;
}

/* A request that has failed. */
struct dd_failure {
	const char *what;
	sector_t sector;
	unsigned int sectors;
	int error;
	bool writes;
};

/* Events go to this table, which is NULL while the volume is suspended. */
void dd_set_table(struct dd_base *base, struct dm_table *table);

/* None of these sleeps. Those that return a number return -EIO. */
void dd_mode_init(struct dd_base *base);
void dd_raise_event(struct dd_base *base);
bool dd_change_mode(struct dd_base *base, enum dd_mode from, enum dd_mode to);
void dd_fail(struct dd_base *base, const char *why);
__printf(2, 3) int dd_stop_writing(struct dd_base *base, const char *why, ...);
int dd_damaged(struct dd_base *base, u64 block, const char *fault);
void dd_note_failure(struct dd_base *base, const struct dd_failure *failure);
__printf(3, 4) void dd_note_incident(struct dd_base *base, enum dd_incident_kind kind,
				     const char *text, ...);

/* With the cause's lock held: has the logbook look at the incidents, as soon as it may. */
void dd_incidents_changed(struct dd_base *base);

#endif
