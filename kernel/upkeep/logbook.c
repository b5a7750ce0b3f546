// SPDX-License-Identifier: GPL-2.0-or-later
#include <linux/sched/mm.h>

#include "base/device.h"
#include "base/mode.h"
#include "base/slab.h"
#include "meta/commit.h"
#include "meta/schedule.h"
#include "upkeep/logbook.h"

static u64 logbook_block(struct dd_base *base)
{
	return dd_table_block(&base->geo, (struct dd_page_id){ 0, DD_KIND_INCIDENTS, 0 });
}

static bool has_logbook(struct dd_meta *meta)
{
	return le64_to_cpu(READ_ONCE(meta->header.super.compat)) & DD_COMPAT_INCIDENTS;
}

/* Not if the devices may be another's by now. */
static bool may_keep_logbook(struct dd_meta *meta)
{
	return has_logbook(meta) && !READ_ONCE(meta->base->read_only) &&
	       dd_mode(meta->base) != DD_MODE_FAIL &&
	       !(le64_to_cpu(meta->header.super.ro_compat) & ~DD_RO_COMPAT_KNOWN);
}

/* A volume that has ended writing is resumed without a look at its devices. */
static bool still_has_device(struct dd_upkeep *upkeep)
{
	const struct dd_super *found = upkeep->logbook.page, *known = &upkeep->meta->header.super;

	return !dd_device_block(upkeep->base->metadata, REQ_OP_READ | REQ_META, dd_super_block(0),
				upkeep->logbook.page) &&
	       !memcmp(found->uuid, known->uuid, DD_UUID_SIZE) &&
	       le64_to_cpu(found->sequence) <= le64_to_cpu(READ_ONCE(known->sequence));
}

static int write_logbook(struct dd_upkeep *upkeep)
{
	struct dd_base *base = upkeep->base;

	spin_lock_irq(&base->cause_lock);
	dd_incidents_write(base->incidents.last, base->seed, logbook_block(base), upkeep->logbook.page);
	base->incidents.unsaved = false;
	spin_unlock_irq(&base->cause_lock);
	dd_count(base, DD_STAT_METADATA_WRITES, 1);
	return dd_device_sectors(base->metadata, REQ_OP_WRITE | REQ_SYNC | REQ_META, logbook_block(base),
				 upkeep->logbook.page, 0, DD_BLOCK_SECTORS);
}

/* A flush may report the loss of any write, so it takes the commit lock. FUA can turn into one below. */
static int flush_logbook(struct dd_meta *meta)
{
	int err;

	if (dd_is_stalled(meta->base))
		return -ENOSPC;
	dd_commit_lock(meta);
	err = dd_device_flush(meta->base, meta->base->metadata);
	dd_commit_unlock(meta);
	return err;
}

static int save_logbook(struct dd_upkeep *upkeep)
{
	struct dd_base *base = upkeep->base;
	int err;

	if (!may_keep_logbook(upkeep->meta))
		return -EROFS;
	mutex_lock(&upkeep->logbook.lock);
	if (!READ_ONCE(base->incidents.unsaved))
		err = 0;
	else if (!dd_is_writable(base) && !still_has_device(upkeep))
		err = -EIO;
	else
		err = write_logbook(upkeep) ?: flush_logbook(upkeep->meta);
	/* A device that has failed is left alone until the next incident, or the stop. */
	if (err) {
		spin_lock_irq(&base->cause_lock);
		base->incidents.unsaved = true;
		if (err == -ENOSPC)
			dd_incidents_changed(base);
		spin_unlock_irq(&base->cause_lock);
	}
	mutex_unlock(&upkeep->logbook.lock);
	return err;
}

static void run_logbook(struct work_struct *work)
{
	struct dd_base *base = container_of(work, struct dd_base, incidents.work.work);
	const unsigned int noio = memalloc_noio_save();

	spin_lock_irq(&base->cause_lock);
	base->incidents.quiet_until = jiffies + DD_INCIDENT_SECONDS * HZ;
	if (base->incidents.unannounced)
		dd_raise_event(base);
	base->incidents.unannounced = false;
	spin_unlock_irq(&base->cause_lock);
	save_logbook(base->incidents.keeper);
	memalloc_noio_restore(noio);
}

int dd_logbook_init(struct dd_upkeep *upkeep)
{
	struct dd_incidents *incidents = &upkeep->base->incidents;

	incidents->keeper = upkeep;
	incidents->quiet_until = jiffies;
	INIT_DELAYED_WORK(&incidents->work, run_logbook);
	mutex_init(&upkeep->logbook.lock);
	upkeep->logbook.page = dd_data_alloc(GFP_KERNEL);
	return upkeep->logbook.page ? 0 : -ENOMEM;
}

void dd_logbook_destroy(struct dd_upkeep *upkeep)
{
	dd_data_free(upkeep->logbook.page);
}

void dd_logbook_load(struct dd_upkeep *upkeep)
{
	struct dd_base *base = upkeep->base;
	void *page = upkeep->logbook.page;

	if (!has_logbook(upkeep->meta) ||
	    dd_device_block(base->metadata, REQ_OP_READ | REQ_META, logbook_block(base), page))
		return;
	spin_lock_irq(&base->cause_lock);
	dd_incidents_read(page, base->seed, logbook_block(base), base->incidents.last);
	spin_unlock_irq(&base->cause_lock);
}

/* The bit may get there first, but what it then finds is not sound, and so stands for no incident. */
void dd_logbook_provide(struct dd_upkeep *upkeep)
{
	lockdep_assert_held(&upkeep->meta->commit.lock);
	if (!has_logbook(upkeep->meta) && !write_logbook(upkeep))
		upkeep->meta->header.super.compat |= cpu_to_le64(DD_COMPAT_INCIDENTS);
}

static void keep_logbook(struct dd_base *base, bool is_kept)
{
	spin_lock_irq(&base->cause_lock);
	base->incidents.is_kept = is_kept;
	if (base->incidents.unsaved || base->incidents.unannounced)
		dd_incidents_changed(base);
	spin_unlock_irq(&base->cause_lock);
}

void dd_logbook_open(struct dd_upkeep *upkeep)
{
	keep_logbook(upkeep->base, true);
}

void dd_logbook_close(struct dd_upkeep *upkeep)
{
	struct dd_base *base = upkeep->base;

	if (!base->incidents.is_kept)
		return;
	keep_logbook(base, false);
	cancel_delayed_work_sync(&base->incidents.work);
	save_logbook(upkeep);
}

int dd_logbook_clear(struct dd_upkeep *upkeep)
{
	struct dd_base *base = upkeep->base;

	if (!base->incidents.is_kept || !may_keep_logbook(upkeep->meta))
		return -EROFS;
	spin_lock_irq(&base->cause_lock);
	memset(base->incidents.last, 0, sizeof(base->incidents.last));
	base->incidents.unsaved = true;
	base->failure[0] = '\0';
	spin_unlock_irq(&base->cause_lock);
	return save_logbook(upkeep);
}
