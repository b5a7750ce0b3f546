// SPDX-License-Identifier: GPL-2.0-or-later
#include "interface/sysfs.h"
#include "meta/super.h"
#include "registry.h"

static DEFINE_MUTEX(registry_lock);
static LIST_HEAD(volumes);

static bool uses(const struct dd_volume *vol, const struct block_device *bdev)
{
	return vol->base.data == bdev || vol->base.metadata == bdev;
}

/* Different members of a cluster share their data device. */
static bool collides(const struct dd_volume *vol, const struct dd_claimant *table)
{
	return uses(vol, table->metadata) || vol->base.metadata == table->data ||
	       (!dd_shares_device(&vol->base.geo) && vol->base.data == table->data);
}

/* One disk may have several paths, and nothing but the UUID tells that they lead to one place. */
static const char *twin_fault(const struct dd_volume *vol, const struct dd_claimant *table,
			      const struct dd_volume *wanted)
{
	if (memcmp(wanted->base.uuid, vol->base.uuid, DD_UUID_SIZE))
		return NULL;
	if (dd_shares_device(&vol->base.geo))
		return "The device is in use by another dedup volume";
	if (table->writable && vol->writable_users)
		return "A volume with this UUID is already running: start a copy read-only, or give it another with dedupctl new-uuid";
	return NULL;
}

static struct dd_volume *find(const struct dd_claimant *table)
{
	struct dd_volume *vol;

	list_for_each_entry(vol, &volumes, node)
		if (vol->base.md == table->md && vol->base.data == table->data &&
		    vol->base.metadata == table->metadata)
			return vol;
	return NULL;
}

/* @wanted is NULL before it is known which volume the devices hold. */
static const char *claim_fault(const struct dd_claimant *table, const struct dd_volume *wanted)
{
	const char *fault = NULL;
	struct dd_volume *vol;

	list_for_each_entry(vol, &volumes, node) {
		/* Of one mapped device's volumes, only one runs at a time. */
		if (vol->base.md == table->md)
			continue;
		if (collides(vol, table))
			return "The device is in use by another dedup volume";
		if (wanted && !fault)
			fault = twin_fault(vol, table, wanted);
	}
	return fault;
}

static struct dd_volume *create(const struct dd_claimant *table, const char **fault)
{
	struct dd_headers *headers = kzalloc(sizeof(*headers), GFP_KERNEL);
	struct dd_volume *vol = ERR_PTR(-ENOMEM);

	if (headers) {
		*fault = dd_super_probe(table->data, table->metadata, headers);
		vol = *fault ? ERR_PTR(-EINVAL) :
			       dd_volume_create(table->md, table->data, table->metadata,
						&headers->volume);
	}
	if (IS_ERR(vol) && !*fault)
		*fault = vol == ERR_PTR(-ENOMEM) ? "Out of memory" :
						   "The kernel has no SHA-256, or no random numbers yet";
	kfree(headers);
	return vol;
}

struct dd_volume *dd_registry_get(const struct dd_claimant *table, const char **fault)
{
	struct dd_volume *vol, *made = NULL;

	for (;;) {
		mutex_lock(&registry_lock);
		vol = find(table) ?: made;
		*fault = claim_fault(table, vol);
		if (vol && !*fault) {
			if (vol == made) {
				list_add(&vol->node, &volumes);
				made = NULL;
			}
			vol->users++;
			vol->writable_users += table->writable;
		}
		mutex_unlock(&registry_lock);
		if (vol || *fault)
			break;

		/* Without the lock, so that one stalled disk holds up no other volume. */
		made = create(table, fault);
		if (IS_ERR(made))
			return made;
	}
	if (made)
		dd_volume_destroy(made);
	return *fault ? ERR_PTR(-EBUSY) : vol;
}

void dd_registry_put(struct dd_volume *vol, bool writable)
{
	bool last;

	mutex_lock(&registry_lock);
	vol->writable_users -= writable;
	last = !--vol->users;
	if (last) {
		dd_sysfs_remove(&vol->control);
		list_del(&vol->node);
	}
	mutex_unlock(&registry_lock);
	if (last)
		dd_volume_destroy(vol);
}

int dd_registry_visit(int (*visit)(struct dd_volume *vol))
{
	struct dd_volume *vol;
	int err = 0;

	mutex_lock(&registry_lock);
	list_for_each_entry(vol, &volumes, node)
		err = err ?: visit(vol);
	mutex_unlock(&registry_lock);
	return err;
}

void dd_registry_expose(struct dd_volume *vol)
{
	struct dd_volume *other;

	mutex_lock(&registry_lock);
	list_for_each_entry(other, &volumes, node)
		if (other != vol && other->base.md == vol->base.md)
			dd_sysfs_remove(&other->control);
	if (!vol->control.sysfs && dd_sysfs_add(&vol->control))
		DMWARN("%s: its sysfs directory cannot be made", vol->base.name);
	mutex_unlock(&registry_lock);
}
