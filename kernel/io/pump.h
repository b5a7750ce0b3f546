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

#include "io/request.h"

struct dd_request;

int dd_pumps_create(struct dd_io *io);
/* Never waits. The write's lock is ready to be acquired. */
void dd_pump_start(struct dd_request *req);
/* For every request, as it ends. */
void dd_pump_end(struct dd_request *req);

#endif
