// SPDX-License-Identifier: GPL-2.0-or-later
#include <linux/mm.h>
#include <linux/sched/mm.h>

#include "base/compat.h"
#include "base/mode.h"
#include "interface/config.h"
#include "lookup/budget.h"
#include "lookup/sample.h"
#include "meta/commit.h"
#include "meta/schedule.h"
#include "meta/space.h"
#include "meta/super.h"

void dd_config_init(struct dd_config *config)
{
	unsigned int i;

	mutex_init(&config->lock);
	for (i = 0; i < DD_SETTING_COUNT; i++)
		dd_layer_set(&config->layers[DD_SOURCE_DEFAULT], i, dd_settings[i].initial);
}

static u64 half_of_ram(void)
{
	return (u64)totalram_pages() * PAGE_SIZE / 2;
}

const char *dd_config_fault(struct dd_control *control, unsigned int setting, u64 value)
{
	if (setting == DD_SET_COMPRESSION && value == DD_ON && dd_shares_device(&control->base->geo))
		return "A cluster's member cannot use compression: other members could not read its packs";
	if (setting == DD_SET_MEMORY && value != DD_AUTO && value > half_of_ram())
		return "memory must be at most half of this machine's RAM";
	return NULL;
}

static enum dd_source source_of(const struct dd_config *config, unsigned int setting)
{
	enum dd_source source = DD_SOURCE_LIVE;

	while (!dd_layer_has(&config->layers[source], setting))
		source--;
	return source;
}

static u64 resolve_memory(struct dd_control *control, u64 value)
{
	if (value == DD_AUTO)
		value = dd_auto_memory(control->base->geo.data_blocks * DD_BLOCK_SIZE,
				       2 * half_of_ram());
	/* A stored value may come from a larger machine. */
	return max(min(value, half_of_ram()), dd_settings[DD_SET_MEMORY].min);
}

static u64 resolve(struct dd_control *control, unsigned int setting)
{
	const u64 value =
		control->config.layers[source_of(&control->config, setting)].values[setting];

	switch (setting) {
	case DD_SET_PROFILE:
		if (value == DD_AUTO)
			return dd_is_rotational(control->base->data) ? DD_PROFILE_HDD :
								       DD_PROFILE_FLASH;
		return value;
	case DD_SET_THRESHOLD:
		if (value == DD_AUTO && resolve(control, DD_SET_PROFILE) == DD_PROFILE_FLASH)
			return 1;
		return value;
	case DD_SET_VERIFY:
		if (control->base->has_auto_hash && resolve(control, DD_SET_PROFILE) == DD_PROFILE_HDD)
			return value;
		return control->base->sha256 ? value : DD_VERIFY_ALWAYS;
	case DD_SET_DISCARD_PASSDOWN:
		return value != DD_OFF && bdev_max_discard_sectors(control->base->data) ? DD_ON :
											  DD_OFF;
	case DD_SET_COMPRESSION:
		return dd_shares_device(&control->base->geo) ? DD_OFF : value;
	case DD_SET_CHECK_READS:
		return value == DD_AUTO && resolve(control, DD_SET_PROFILE) == DD_PROFILE_FLASH ? DD_OFF :
											      value;
	case DD_SET_MEMORY:
		return resolve_memory(control, value);
	default:
		return value;
	}
}

/* Puts the layers in force. Fails, and then changes nothing, only for lack of memory. */
static int apply(struct dd_control *control, bool insist)
{
	const unsigned int noio = memalloc_noio_save();
	int err = dd_budget_resize(control->lookup, resolve(control, DD_SET_MEMORY));
	unsigned int i;

	memalloc_noio_restore(noio);
	if (err) {
		DMERR("%s: there is not enough free memory for that value of memory",
		      control->base->name);
		if (!insist)
			return err;
	}
	for (i = 0; i < DD_SETTING_COUNT; i++)
		WRITE_ONCE(control->base->settings[i], resolve(control, i));
	dd_budget_divide(control->lookup);
	dd_sampler_continue(control->lookup);
	return 0;
}

void dd_config_load(struct dd_control *control, const struct dd_layer *table)
{
	struct dd_config *config = &control->config;

	mutex_lock(&config->lock);
	dd_layer_from_stored(&control->meta->header.settings, &config->layers[DD_SOURCE_STORED]);
	if (table) {
		config->layers[DD_SOURCE_TABLE] = *table;
		config->layers[DD_SOURCE_LIVE].present = 0;
	}
	apply(control, true);
	mutex_unlock(&config->lock);
}

static void tell_parts(struct dd_control *control, unsigned int setting)
{
	if (setting == DD_SET_COMMIT_INTERVAL_MS || setting == DD_SET_LAZY_DELAY_MS)
		dd_commit_retime(control->meta);
	else if (setting == DD_SET_RESERVE || setting == DD_SET_WHEN_FULL ||
		 setting == DD_SET_LOW_WATER_PERCENT || setting == DD_SET_CLUSTER_FREE ||
		 setting == DD_SET_AUTOEXTEND_PERCENT)
		dd_space_freed(control->meta);
}

int dd_config_set(struct dd_control *control, unsigned int setting, u64 value)
{
	struct dd_layer *live = &control->config.layers[DD_SOURCE_LIVE], before;
	const char *fault = dd_config_fault(control, setting, value);
	int err;

	if (fault) {
		DMERR("%s: %s", control->base->name, fault);
		return -EINVAL;
	}
	mutex_lock(&control->config.lock);
	before = *live;
	dd_layer_set(live, setting, value);
	err = apply(control, false);
	if (err)
		*live = before;
	mutex_unlock(&control->config.lock);
	tell_parts(control, setting);
	return err;
}

static int write_stored(struct dd_control *control, unsigned int setting, bool present, u64 value)
{
	struct dd_stored_settings *stored = &control->meta->header.settings;
	int err;

	dd_commit_lock(control->meta);
	le64_add_cpu(&stored->sequence, 1);
	stored->present &= ~cpu_to_le64(BIT_ULL(setting));
	stored->present |= cpu_to_le64((u64)present << setting);
	stored->values[setting] = cpu_to_le64(value);
	err = dd_is_writable(control->base) ? dd_super_write(control->meta, false) : -EROFS;
	dd_commit_unlock(control->meta);
	return err;
}

int dd_config_store(struct dd_control *control, unsigned int setting, u64 value)
{
	struct dd_layer *layers = control->config.layers;
	const int err = dd_config_set(control, setting, value) ?: write_stored(control, setting,
									       true, value);

	if (err)
		return err;
	mutex_lock(&control->config.lock);
	dd_layer_set(&layers[DD_SOURCE_STORED], setting, value);
	/* The live change is needed only to outrank the table line. */
	if (!dd_layer_has(&layers[DD_SOURCE_TABLE], setting) &&
	    layers[DD_SOURCE_LIVE].values[setting] == value)
		layers[DD_SOURCE_LIVE].present &= ~BIT_ULL(setting);
	mutex_unlock(&control->config.lock);
	return 0;
}

int dd_config_unset(struct dd_control *control, unsigned int setting)
{
	struct dd_layer *layers = control->config.layers;
	const int err = write_stored(control, setting, false, 0);

	if (err)
		return err;
	mutex_lock(&control->config.lock);
	layers[DD_SOURCE_STORED].present &= ~BIT_ULL(setting);
	layers[DD_SOURCE_LIVE].present &= ~BIT_ULL(setting);
	apply(control, true);
	mutex_unlock(&control->config.lock);
	tell_parts(control, setting);
	return 0;
}

enum dd_source dd_config_get(struct dd_control *control, unsigned int setting, u64 *value)
{
	enum dd_source source;

	mutex_lock(&control->config.lock);
	source = source_of(&control->config, setting);
	*value = control->config.layers[source].values[setting];
	mutex_unlock(&control->config.lock);
	return source;
}

void dd_config_overlay(struct dd_control *control, struct dd_layer *layer)
{
	unsigned int i;
	u64 value;

	for (i = 0; i < DD_SETTING_COUNT; i++)
		if (dd_config_get(control, i, &value) == DD_SOURCE_LIVE)
			dd_layer_set(layer, i, value);
}
