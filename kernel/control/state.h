/* SPDX-License-Identifier: GPL-2.0-or-later */
/* The state of the layer that an administrator and the background pass talk to. */
#ifndef DD_CONTROL_STATE_H
#define DD_CONTROL_STATE_H

#include "request/state.h"
#include "upkeep/state.h"

struct dd_config {
	struct mutex lock;		/* guards the layers, and serialises changes */
	struct dd_layer layers[DD_SOURCE_COUNT];
};

struct dd_snapshots {
	struct rw_semaphore lock;	/* shared while a leaf is cloned for a request; RCU will do to look */
	struct mutex list_lock;		/* held to change the next two, and never across I/O */
	struct list_head armed;		/* removing one takes `lock` and the state lock too */
	unsigned int count;
};

struct dd_control {
	struct dd_base *base;
	struct dd_meta *meta;
	struct dd_upkeep *upkeep;
	struct dd_lookup *lookup;
	struct dd_io *io;

	struct mutex state_lock;	/* held to suspend, to resume and by messages that do I/O */
	bool running;
	struct dd_geometry planned;	/* the sizes to change to, if it has a logical one */
	bool shrinks;			/* to those */
	struct dd_forwards __rcu *forwards;	/* while a tail is being emptied */
	struct dd_config config;
	struct dd_snapshots snapshots;
	mempool_t tasks;		/* a write may have to wait for one */
	struct delayed_work healing;	/* see heal.h */
	struct dd_sysfs *sysfs;		/* its callers serialise adding and removing it */
};

#endif
