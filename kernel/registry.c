// SPDX-License-Identifier: GPL-2.0-or-later
/*
 * All volumes. A reload makes its new table while the old one is live, so both must share one
 * volume. And all mapped devices count as one holder of a disk, so only this stops a second name.
 */
#include "volume.h"

static DEFINE_MUTEX(registry_lock);
static LIST_HEAD(volumes);

static bool uses(const struct dd_volume *vol, const struct block_device *bdev)
{
	return vol->data == bdev || vol->metadata == bdev;
}

/* Different members of a cluster share their data device. @made is NULL before it is known which. */
static bool collides(const struct dd_volume *vol, struct block_device *data,
		     struct block_device *metadata, const struct dd_volume *made)
{
	if (uses(vol, metadata) || vol->metadata == data)
		return true;
	if (!vol->geo.member)
		return vol->data == data;
	/* A copy of a member's metadata must not run beside it, by whatever path to the data. */
	return made && !memcmp(made->header.super.uuid, vol->header.super.uuid, DD_UUID_SIZE);
}

/* Returns the volume with another user, or NULL. Sets *@fault if the devices are not to be had. */
static struct dd_volume *find(struct mapped_device *md, struct block_device *data,
			      struct block_device *metadata, const struct dd_volume *made,
			      const char **fault)
{
	struct dd_volume *vol;

	list_for_each_entry(vol, &volumes, node) {
		if (vol->md == md && vol->data == data && vol->metadata == metadata) {
			vol->users++;
			return vol;
		}
		/* Of one mapped device's volumes, only one runs at a time. */
		if (vol->md != md && collides(vol, data, metadata, made))
			*fault = "The device is in use by another dedup volume";
	}
	return NULL;
}

static struct dd_volume *create(struct mapped_device *md, struct block_device *data,
				struct block_device *metadata, const char **fault)
{
	struct dd_headers *headers = kzalloc(sizeof(*headers), GFP_KERNEL);
	struct dd_volume *vol = ERR_PTR(-ENOMEM);

	if (headers) {
		*fault = dd_super_probe(data, metadata, headers);
		vol = *fault ? ERR_PTR(-EINVAL) :
			       dd_volume_create(md, data, metadata, &headers->volume);
	}
	if (IS_ERR(vol) && !*fault)
		*fault = vol == ERR_PTR(-ENOMEM) ? "Out of memory" : "The kernel has no SHA-256";
	kfree(headers);
	return vol;
}

struct dd_volume *dd_registry_get(struct mapped_device *md, struct block_device *data,
				  struct block_device *metadata, const char **fault)
{
	struct dd_volume *vol, *made = NULL;

	*fault = NULL;
	for (;;) {
		mutex_lock(&registry_lock);
		vol = find(md, data, metadata, made, fault);
		if (!vol && !*fault && made) {
			swap(vol, made);
			vol->users = 1;
			list_add(&vol->node, &volumes);
		}
		mutex_unlock(&registry_lock);
		if (vol || *fault)
			break;

		/* Without the lock, so that one stalled disk holds up no other volume. */
		made = create(md, data, metadata, fault);
		if (IS_ERR(made))
			return made;
	}
	if (made)
		dd_volume_destroy(made);
	return vol ?: ERR_PTR(-EBUSY);
}

void dd_registry_put(struct dd_volume *vol)
{
	bool last;

	mutex_lock(&registry_lock);
	last = !--vol->users;
	if (last) {
		dd_sysfs_remove(vol);
		list_del(&vol->node);
	}
	mutex_unlock(&registry_lock);
	if (last)
		dd_volume_destroy(vol);
}

void dd_registry_expose(struct dd_volume *vol)
{
	struct dd_volume *other;

	mutex_lock(&registry_lock);
	list_for_each_entry(other, &volumes, node)
		if (other != vol && other->md == vol->md)
			dd_sysfs_remove(other);
	if (!vol->sysfs && dd_sysfs_add(vol))
		DMWARN("%s: its sysfs directory cannot be made", vol->name);
	mutex_unlock(&registry_lock);
}
