/* SPDX-License-Identifier: GPL-2.0-or-later */
/* How far a figure has risen in the last one to two hours. */
#ifndef DD_RISE_H
#define DD_RISE_H

#include <linux/spinlock.h>
#include <linux/types.h>

struct dd_rise_mark {
	u64 value;
	u32 seconds;
};

struct dd_rise {
	spinlock_t lock;		/* guards changes of the rest */
	bool known;
	struct dd_rise_mark older;
	struct dd_rise_mark newer;
};

void dd_rise_init(struct dd_rise *rise);
/* The figure may jump, and is taken up afresh by the next note. */
void dd_rise_forget(struct dd_rise *rise);
/* Whenever the figure changes. It seldom takes the lock. */
void dd_rise_note(struct dd_rise *rise, u64 value);
/* The rise up to @value, or 0 after a fall, and the seconds that it has taken. */
struct dd_rise_mark dd_rise_until(struct dd_rise *rise, u64 value);

#endif
