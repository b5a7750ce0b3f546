/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * For a fingerprint page that has gone stale in this run: which of its blocks have been written
 * without their fingerprints. The others' still hold, so a block that decays beside an overwrite is
 * found, and is not given a new fingerprint.
 *
 * A page is followed only while there is memory for it. Pages are named by dd_table_index(), and
 * the caller holds the lock of their directory page. Nothing here sleeps.
 */
#ifndef DD_LAPSE_H
#define DD_LAPSE_H

#include <linux/xarray.h>

/* Enough for 75 GiB that is overwritten all over, and for more if the writes cluster. */
#define DD_LAPSE_BYTES SZ_4M

struct dd_lapses {
	struct xarray pages;	/* a bitmap, or a value while no bit is set */
	atomic_t bytes;
};

void dd_lapses_init(struct dd_lapses *lapses);
void dd_lapses_destroy(struct dd_lapses *lapses);

/* From when the page goes stale until it is trusted again. */
void dd_lapses_follow(struct dd_lapses *lapses, u64 page);
void dd_lapses_forget(struct dd_lapses *lapses, u64 page);
/* Moves *@page to the first from there on that is followed. This one needs no lock. */
bool dd_lapses_next(struct dd_lapses *lapses, unsigned long *page);

void dd_lapse_set(struct dd_lapses *lapses, u64 page, unsigned int slot, bool lapsed);
/* Lets slots lapse without the lock, unless that takes memory. The caller must see to races. */
bool dd_lapse_try(struct dd_lapses *lapses, u64 page, unsigned int slot, unsigned int count);
/* In a page that is not followed, every slot has lapsed. */
bool dd_has_lapsed(struct dd_lapses *lapses, u64 page, unsigned int slot);
void dd_lapses_of(struct dd_lapses *lapses, u64 page, unsigned long *slots);

#endif
