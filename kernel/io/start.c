// SPDX-License-Identifier: GPL-2.0-or-later
#include "base/compat.h"
#include "io/start.h"
#include "io/write.h"
#include "lookup/budget.h"

/* Writes that may be merged differ in none of these. */
#define KIND (REQ_SYNC | REQ_IDLE | REQ_META | REQ_PRIO | REQ_BACKGROUND | REQ_FUA)

/* It exists only while it holds a write, which keeps the volume and the module there. */
struct holding {
	struct blk_plug_cb callback;
	struct dd_request *first;
	struct dd_request *last;
};

static bool is_direct(const struct bio *bio)
{
	return (bio->bi_opf & (REQ_SYNC | REQ_IDLE)) == (REQ_SYNC | REQ_IDLE);
}

/* A program that writes directly chooses its own depth. Writeback gets a few of a RAID's stripes. */
static unsigned int most_in_flight(struct dd_io *io, const struct bio *bio)
{
	if (is_direct(bio))
		return DD_MOST_ADMITTED;
	return max(DD_ADMITTED_BLOCKS, bdev_io_opt(io->base->data) / DD_BLOCK_SIZE * 4);
}

static void admit(struct dd_request *req)
{
	struct dd_admission *admission = &req->io->base->admission;
	unsigned int wanted;

	req->ticket.owner = dd_owner_of(req->bio);
	req->ticket.background = !op_is_sync(req->bio->bi_opf);
	req->ticket.blocks = dd_piece_blocks(req);
	req->ticket.most = most_in_flight(req->io, req->bio);
	wanted = dd_admit_try(admission, &req->ticket);
	if (!wanted)
		return;
	if (req->ticket.most > DD_ADMITTED_BLOCKS)
		dd_budget_deepen(req->io->lookup, wanted);
	dd_admit_wait(admission, &req->ticket);
}

static void start_here(struct dd_request *req)
{
	if (dd_lock_acquire(&req->io->locks, &req->lock))
		dd_write_at_once(req);
}

static void run_pump(struct work_struct *work)
{
	struct dd_pump *pump = container_of(work, struct dd_pump, work);
	struct llist_node *batch = llist_reverse_order(llist_del_all(&pump->writes));
	struct dd_request *req, *next;
	struct blk_plug plug;

	blk_start_plug(&plug);
	llist_for_each_entry_safe(req, next, batch, in_pump) {
		start_here(req);
		cond_resched();
	}
	blk_finish_plug(&plug);
}

static void count(struct dd_request *req)
{
	dd_count(req->io->base, DD_STAT_WRITE_REQUESTS, 1);
	dd_icache_tick(req->io->lookup);
	dd_request_aim(req, DD_QUEUE_WRITE, dd_write_run);
}

static void launch(struct dd_request *req, bool may_pump)
{
	struct dd_pump *pump = raw_cpu_ptr(req->io->pumps);
	bool deep = false;

	count(req);
	if (may_pump && dd_is_short(req) && num_online_cpus() > 1) {
		deep = atomic_inc_return(&pump->in_flight) > 1 && READ_ONCE(pump->caller) == current;
		WRITE_ONCE(pump->caller, current);
		req->pump = pump;
	}
	if (!deep)
		start_here(req);
	else if (llist_add(&req->in_pump, &pump->writes))
		queue_work(req->lock.queue, &pump->work);
}

/* Frees the holding, which is in no plug any more, and returns its write. */
static struct dd_request *close_holding(struct holding *holding)
{
	struct dd_request *req = holding->first;

	kfree(holding);
	if (req->merged)
		dd_request_set_piece(req, req->sector, req->end - req->sector);
	req->ticket.blocks = dd_piece_blocks(req);
	if (!dd_is_admitted(&req->ticket))
		dd_admit_again(&req->io->base->admission, &req->ticket);
	return req;
}

static void unplugged(struct blk_plug_cb *callback, bool from_schedule)
{
	struct dd_request *req = close_holding(container_of(callback, struct holding, callback));

	if (!from_schedule) {
		launch(req, false);
		return;
	}
	count(req);
	if (dd_lock_acquire(&req->io->locks, &req->lock))
		dd_write_elsewhere(req);
}

static u64 blocks_until(const struct dd_request *req, sector_t end)
{
	return DIV_ROUND_UP_ULL(end, DD_BLOCK_SECTORS) - dd_piece_first(req).n;
}

static bool continues(const struct dd_request *req, const struct dd_request *first)
{
	return req->sector == first->end && blocks_until(first, req->end) <= DD_WRITE_BLOCKS &&
	       req->ticket.owner == first->ticket.owner && req->durable == first->durable &&
	       req->bio->bi_ioprio == first->bio->bi_ioprio &&
	       !((req->bio->bi_opf ^ first->bio->bi_opf) & KIND);
}

static struct holding *holding_for(struct dd_io *io)
{
	struct blk_plug_cb *callback = blk_check_plugged(unplugged, io, sizeof(struct holding));

	return callback ? container_of(callback, struct holding, callback) : NULL;
}

static void release(struct holding *holding)
{
	list_del(&holding->callback.list);
	launch(close_holding(holding), false);
}

/* Returns false if there is no plug. Whatever sleeps may empty the plug, so nothing does meanwhile. */
static bool hold(struct dd_request *req)
{
	struct holding *holding = holding_for(req->io);
	bool full;

	if (holding && holding->first && !continues(req, holding->first)) {
		release(holding);
		holding = holding_for(req->io);
	}
	if (!holding)
		return false;
	if (!holding->first) {
		holding->first = req;
	} else {
		holding->last->merged = req;
		holding->first->end = req->end;
		if (req->durable)
			dd_commit_excuse(req->io->meta);
	}
	holding->last = req;
	full = blocks_until(holding->first, req->end) == DD_WRITE_BLOCKS &&
	       !(req->end % DD_BLOCK_SECTORS);
	/* What is held has no ticket: a plug that is being emptied cannot be made to give it back. */
	if (!full || req != holding->first)
		dd_admit_end(&req->io->base->admission, &req->ticket);
	if (full)
		release(holding);
	return true;
}

void dd_write_start(struct dd_request *req)
{
	struct dd_pump *pump = raw_cpu_ptr(req->io->pumps);
	const bool sequential = READ_ONCE(pump->next_sector) == req->sector;
	const bool direct = is_direct(req->bio);

	WRITE_ONCE(pump->next_sector, req->end);
	admit(req);
	/* Scattered direct writes are the ones that have no time to lose. */
	if ((direct && !sequential) || !hold(req))
		launch(req, direct && !sequential);
}

void dd_write_end(struct dd_request *req)
{
	if (req->pump)
		atomic_dec(&req->pump->in_flight);
	if (dd_is_admitted(&req->ticket))
		dd_admit_end(&req->io->base->admission, &req->ticket);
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
