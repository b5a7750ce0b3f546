// SPDX-License-Identifier: GPL-2.0-or-later
#include <crypto/hash.h>
#include <linux/random.h>

#include "base/base.h"
#include "base/compat.h"
#include "base/mode.h"
#include "base/slab.h"

static const struct {
	const char *name;
	unsigned int flags;
	int threads;
} queue_info[DD_QUEUE_COUNT] = {
	[DD_QUEUE_SNAPSHOT]	= { "snapshot", WQ_UNBOUND, 16 },
	[DD_QUEUE_READ]		= { "read", WQ_UNBOUND, 32 },
	[DD_QUEUE_UNPACK]	= { "unpack", WQ_UNBOUND, 32 },
	[DD_QUEUE_CHECK]	= { "check", WQ_UNBOUND, 64 },
	[DD_QUEUE_DISCARD]	= { "discard", WQ_UNBOUND, 1 },
	[DD_QUEUE_WRITE]	= { "write", WQ_UNBOUND, 32 },
	[DD_QUEUE_WRITEBACK]	= { "writeback", WQ_UNBOUND, 8 },
	[DD_QUEUE_STALLED]	= { "stalled", WQ_UNBOUND, 32 },
	[DD_QUEUE_HASH]		= { "hash", WQ_UNBOUND, 0 },
	[DD_QUEUE_SPACE]	= { "space", WQ_UNBOUND, 1 },
	[DD_QUEUE_FINISH]	= { "finish", DD_WQ_PERCPU, 8 },
	[DD_QUEUE_PASSDOWN]	= { "passdown", WQ_UNBOUND, 1 },
	[DD_QUEUE_UPKEEP]	= { "upkeep", WQ_UNBOUND, 1 },
	[DD_QUEUE_COMMIT]	= { "commit", WQ_UNBOUND | WQ_HIGHPRI, 1 },
};

static int alloc_queues(struct dd_base *base)
{
	unsigned int i;

	for (i = 0; i < DD_QUEUE_COUNT; i++) {
		base->queues[i] = alloc_workqueue("dedup-%s", queue_info[i].flags | WQ_MEM_RECLAIM,
						  queue_info[i].threads, queue_info[i].name);
		if (!base->queues[i])
			return -ENOMEM;
	}
	return 0;
}

static int alloc_hash(struct dd_base *base, enum dd_hash hash)
{
	struct crypto_shash *sha256;

	if (base->has_auto_hash)
		return get_random_bytes_wait(base->proof_key, DD_PROOF_KEY_SIZE);
	if (hash != DD_HASH_SHA256)
		return 0;
	sha256 = crypto_alloc_shash("sha256", 0, 0);
	if (IS_ERR(sha256))
		return PTR_ERR(sha256);
	base->sha256 = sha256;
	return 0;
}

void dd_base_refresh_name(struct dd_base *base)
{
	char name[DM_NAME_LEN] = {};

	if (!dm_copy_name_and_uuid(base->md, name, NULL))
		data_race(memcpy(base->name, name, sizeof(name) - 1));
}

int dd_base_init(struct dd_base *base, const struct dd_super *super)
{
	unsigned int i;
	int err;

	strscpy(base->name, dm_device_name(base->md), sizeof(base->name));
	dd_base_refresh_name(base);
	base->geo = dd_geometry_of(super);
	base->sector_size = le16_to_cpu(super->sector_size);
	memcpy(base->uuid, super->uuid, DD_UUID_SIZE);
	base->seed = dd_checksum_seed(super->uuid);
	for (i = 0; i < DD_SETTING_COUNT; i++)
		base->settings[i] = dd_settings[i].initial;
	dd_mode_init(base);
	base->has_auto_hash = super->hash == DD_HASH_XXHASH64 &&
			      le64_to_cpu(super->compat) & DD_COMPAT_AUTO_HASH;
	base->is_pool = le64_to_cpu(super->incompat) & DD_INCOMPAT_POOL;

	base->totals = alloc_percpu(struct dd_totals);
	if (dd_admission_init(&base->admission) || !base->totals)
		return -ENOMEM;
	err = bioset_init(&base->bios, 16, 0, BIOSET_NEED_BVECS | BIOSET_NEED_RESCUER);
	err = err ?: dd_pool_init(&base->compare_pool, DD_SLAB_BUFFER, sizeof(struct dd_buffer),
				  DD_COMPARE_BLOCKS, 5 * DD_COMPARE_BLOCKS);
	return err ?: alloc_queues(base) ?: alloc_hash(base, super->hash);
}

void dd_base_drain(struct dd_base *base)
{
	unsigned int i;

	for (i = 0; i < DD_QUEUE_COUNT; i++)
		if (base->queues[i])
			destroy_workqueue(base->queues[i]);
	cancel_work_sync(&base->event_work);
}

void dd_base_destroy(struct dd_base *base)
{
	crypto_free_shash(base->sha256);
	memzero_explicit(base->proof_key, DD_PROOF_KEY_SIZE);
	dd_admission_destroy(&base->admission);
	dd_pool_destroy(&base->compare_pool);
	bioset_exit(&base->bios);
	free_percpu(base->totals);
}

u64 dd_total(struct dd_base *base, enum dd_counter counter)
{
	u64 sum = 0;
	int cpu;

	for_each_possible_cpu(cpu)
		sum += data_race(per_cpu_ptr(base->totals, cpu)->value[counter]);
	return sum;
}
