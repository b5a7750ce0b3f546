/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Keeps out all that would change the devices while the host hibernates. The restored host would
 * know nothing of such a change. A request waits for the gate to open, but fails in the end, since
 * it may be part of the image of memory, which is written while the gate is closed.
 *
 * It also closes for a moment when a group has to become suspect. Then requests just wait.
 */
#ifndef DD_GATE_H
#define DD_GATE_H

#include "request/request.h"

int dd_gate_init(struct dd_gate *gate);
void dd_gate_destroy(struct dd_gate *gate);

/* Gives -EBUSY if the requests within do not end. Open it again either way. */
int dd_gate_close(struct dd_gate *gate, bool for_hibernation);
void dd_gate_open(struct dd_gate *gate);

static inline bool dd_gate_is_closed(struct dd_gate *gate)
{
	return percpu_ref_is_dying(&gate->within);
}

bool dd_gate_wait(struct dd_request *req);

/* Never waits. If it returns false, the request is queued once the gate opens, or else ended. */
static inline bool dd_gate_enter(struct dd_request *req)
{
	req->within_gate = percpu_ref_tryget_live(&req->io->gate.within);
	return req->within_gate || dd_gate_wait(req);
}

static inline void dd_gate_leave(struct dd_request *req)
{
	if (req->within_gate)
		percpu_ref_put(&req->io->gate.within);
}

#endif
