// SPDX-License-Identifier: GPL-2.0-or-later
#include "request/gate.h"

#define PATIENCE	(20 * HZ)
#define SHORT_PATIENCE	(2 * HZ)

static void emptied(struct percpu_ref *within)
{
	wake_up(&container_of(within, struct dd_gate, within)->empty);
}

static void take_waiting(struct dd_gate *gate, struct list_head *requests)
{
	spin_lock(&gate->lock);
	list_splice_init(&gate->waiting, requests);
	spin_unlock(&gate->lock);
}

static void turn_away(struct work_struct *work)
{
	struct dd_request *req, *next;
	LIST_HEAD(requests);

	take_waiting(container_of(work, struct dd_gate, patience.work), &requests);
	list_for_each_entry_safe(req, next, &requests, node) {
		DMERR_LIMIT("%s: it takes no write while the host hibernates", req->io->base->name);
		dd_request_finish(req, BLK_STS_IOERR);
	}
}

int dd_gate_init(struct dd_gate *gate)
{
	spin_lock_init(&gate->lock);
	INIT_LIST_HEAD(&gate->waiting);
	init_waitqueue_head(&gate->empty);
	INIT_DELAYED_WORK(&gate->patience, turn_away);
	return percpu_ref_init(&gate->within, emptied, PERCPU_REF_ALLOW_REINIT, GFP_KERNEL);
}

void dd_gate_destroy(struct dd_gate *gate)
{
	percpu_ref_exit(&gate->within);
}

bool dd_gate_wait(struct dd_request *req)
{
	struct dd_gate *gate = &req->io->gate;
	bool entered;

	spin_lock(&gate->lock);
	entered = percpu_ref_tryget_live(&gate->within);
	req->within_gate = entered;
	if (!entered)
		list_add_tail(&req->node, &gate->waiting);
	if (!entered && gate->for_hibernation)
		queue_delayed_work(req->io->base->queues[DD_QUEUE_SPACE], &gate->patience, PATIENCE);
	spin_unlock(&gate->lock);
	return entered;
}

int dd_gate_close(struct dd_gate *gate, bool for_hibernation)
{
	spin_lock(&gate->lock);
	gate->for_hibernation = for_hibernation;
	spin_unlock(&gate->lock);
	percpu_ref_kill(&gate->within);
	return wait_event_timeout(gate->empty, percpu_ref_is_zero(&gate->within),
				  for_hibernation ? PATIENCE : SHORT_PATIENCE) ? 0 : -EBUSY;
}

void dd_gate_open(struct dd_gate *gate)
{
	struct dd_request *req, *next;
	LIST_HEAD(requests);

	percpu_ref_resurrect(&gate->within);
	take_waiting(gate, &requests);
	cancel_delayed_work_sync(&gate->patience);
	list_for_each_entry_safe(req, next, &requests, node) {
		percpu_ref_get(&gate->within);
		req->within_gate = true;
		dd_request_queue(req);
	}
}
