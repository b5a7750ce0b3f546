// SPDX-License-Identifier: GPL-2.0-or-later
#include <linux/timekeeping.h>

#include "base/rise.h"

#define RISE_PERIOD 3600U

void dd_rise_init(struct dd_rise *rise)
{
	spin_lock_init(&rise->lock);
}

void dd_rise_forget(struct dd_rise *rise)
{
	WRITE_ONCE(rise->known, false);
}

static bool needs_mark(struct dd_rise *rise)
{
	return !READ_ONCE(rise->known) ||
	       (u32)ktime_get_seconds() - READ_ONCE(rise->newer.seconds) >= RISE_PERIOD;
}

/* Any change since the period's end would have been noted, so @value is what it was then. */
static void add_mark(struct dd_rise *rise, u64 value)
{
	const u32 now = ktime_get_seconds(), age = now - rise->newer.seconds;
	const u32 at = rise->known ? now - age % RISE_PERIOD : now;

	if (!rise->known)
		rise->older = (struct dd_rise_mark){ value, now };
	else if (age < 2 * RISE_PERIOD)
		rise->older = rise->newer;
	else
		rise->older = (struct dd_rise_mark){ value, at - RISE_PERIOD };
	rise->newer.value = value;
	WRITE_ONCE(rise->newer.seconds, at);
	WRITE_ONCE(rise->known, true);
}

void dd_rise_note(struct dd_rise *rise, u64 value)
{
	if (!needs_mark(rise))
		return;
	spin_lock(&rise->lock);
	if (needs_mark(rise))
		add_mark(rise, value);
	spin_unlock(&rise->lock);
}

struct dd_rise_mark dd_rise_until(struct dd_rise *rise, u64 value)
{
	struct dd_rise_mark from;

	dd_rise_note(rise, value);
	spin_lock(&rise->lock);
	from = rise->older;
	spin_unlock(&rise->lock);
	return (struct dd_rise_mark){ value - min(value, from.value),
				       (u32)ktime_get_seconds() - from.seconds };
}
