// SPDX-License-Identifier: GPL-2.0-or-later
#include "io/lock.h"
#include "io/pump.h"
#include "io/write.h"

static void start(struct dd_request *req)
{
	if (dd_lock_acquire(&req->io->locks, &req->lock) && !dd_write_at_once(req))
		dd_request_wake(req);
}

static void run_pump(struct work_struct *work)
{
	struct dd_pump *pump = container_of(work, struct dd_pump, work);
	struct llist_node *batch = llist_reverse_order(llist_del_all(&pump->writes));
	struct dd_request *req, *next;
	struct blk_plug plug;

	blk_start_plug(&plug);
	llist_for_each_entry_safe(req, next, batch, in_pump) {
		start(req);
		cond_resched();
	}
	blk_finish_plug(&plug);
}

void dd_pump_start(struct dd_request *req)
{
	struct workqueue_struct *queue = req->io->base->queues[DD_QUEUE_WRITE];
	struct dd_pump *pump = raw_cpu_ptr(req->io->pumps);
	const bool deep = atomic_inc_return(&pump->in_flight) > 1 &&
			  READ_ONCE(pump->caller) == current;

	dd_request_aim(req, DD_QUEUE_WRITE, dd_write_run);
	WRITE_ONCE(pump->caller, current);
	req->pump = pump;
	if (!deep || num_online_cpus() == 1)
		start(req);
	else if (llist_add(&req->in_pump, &pump->writes))
		queue_work(queue, &pump->work);
}

void dd_pump_end(struct dd_request *req)
{
	if (req->pump)
		atomic_dec(&req->pump->in_flight);
}

int dd_pumps_create(struct dd_io *io)
{
	unsigned int cpu;

	io->pumps = alloc_percpu(struct dd_pump);
	if (!io->pumps)
		return -ENOMEM;
	for_each_possible_cpu(cpu)
		INIT_WORK(&per_cpu_ptr(io->pumps, cpu)->work, run_pump);
	return 0;
}
