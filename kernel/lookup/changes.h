/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * When each part of the logical space was last written, for the background pass. Parts share the
 * slots of a fixed table, so it may name too much but never too little. It outlasts a clean stop;
 * after a crash the history is a new one, and everything counts as changed.
 */
#ifndef DD_CHANGES_H
#define DD_CHANGES_H

#include <dm-dedup/format.h>

struct dd_volume;

#define DD_CHANGE_SLOTS (DD_CHANGE_PAGES * DD_COUNT_SLOTS)

struct dd_changes {
	u64 history;		/* 0 until someone names a moment; both under the state lock */
	u32 generation;
	unsigned int shift;	/* a part has 1 << shift blocks */
	u32 slots[DD_CHANGE_SLOTS];
};

/* Once the write can be seen. */
void dd_changes_note(struct dd_volume *vol, u64 first, u64 end);

/* The rest need the state lock, and saving the commit lock too. */
void dd_changes_load(struct dd_volume *vol);
void dd_changes_rescale(struct dd_volume *vol);
int dd_changes_save(struct dd_volume *vol);
/* Starts a generation. */
void dd_changes_advance(struct dd_volume *vol);
bool dd_changed_since(struct dd_volume *vol, u64 history, u64 generation, u64 logical);

#endif
