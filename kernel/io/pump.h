/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Where a short write starts. A caller who waits for each write is served soonest in map() itself.
 * One who keeps several in flight is limited by its own CPU, so its writes go to that CPU's pump,
 * which runs wherever there is time and sends them below in batches.
 */
#ifndef DD_PUMP_H
#define DD_PUMP_H

#include <linux/llist.h>
#include <linux/workqueue.h>

struct dd_request;
struct dd_volume;

struct dd_pump {
	struct llist_head writes;
	struct work_struct work;
	atomic_t in_flight;	/* short writes that came on this CPU */
	const void *caller;	/* the task that sent the last; only compared */
};

int dd_pumps_create(struct dd_volume *vol);
/* Never waits. The write's lock is ready to be acquired, and its work to run the write. */
void dd_pump_start(struct dd_request *req);
/* For every request, as it ends. */
void dd_pump_end(struct dd_request *req);

#endif
