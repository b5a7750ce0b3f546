// SPDX-License-Identifier: GPL-2.0-or-later
#include "interface/config.h"
#include "interface/stats.h"
#include "interface/sysfs.h"
#include "meta/schedule.h"

#define FILES (DD_SETTING_COUNT + DD_COUNTER_COUNT)

struct dd_file {
	struct device_attribute attribute;
	struct dd_control *control;
	unsigned int number;
};

struct dd_sysfs {
	struct attribute_group group;
	struct attribute *attributes[FILES + 1];
	struct dd_file files[FILES];
};

static struct dd_file *file_of(struct device_attribute *attribute)
{
	return container_of(attribute, struct dd_file, attribute);
}

static ssize_t show_counter(struct device *dev, struct device_attribute *attribute, char *page)
{
	char text[DD_VALUE_SIZE];

	if (dd_counters[file_of(attribute)->number].type != DD_COUNTER_TOTAL)
		dd_drops_await(file_of(attribute)->control->meta);
	dd_stat_print(file_of(attribute)->control, file_of(attribute)->number, text);
	return sysfs_emit(page, "%s\n", text);
}

static ssize_t show_setting(struct device *dev, struct device_attribute *attribute, char *page)
{
	const struct dd_file *file = file_of(attribute);
	char text[DD_VALUE_SIZE];
	u64 value;

	dd_config_get(file->control, file->number, &value);
	dd_setting_print(file->number, value, text);
	return sysfs_emit(page, "%s\n", text);
}

static ssize_t store_setting(struct device *dev, struct device_attribute *attribute,
			     const char *page, size_t length)
{
	const struct dd_file *file = file_of(attribute);
	const char *fault = dd_settings[file->number].refusal;
	char text[2 * DD_VALUE_SIZE];
	u64 value;

	if (strscpy(text, page, sizeof(text)) >= 0)
		fault = dd_setting_parse(file->number, strim(text), &value);
	if (fault) {
		DMERR("%s: %s", file->control->base->name, fault);
		return -EINVAL;
	}
	return dd_config_set(file->control, file->number, value) ?: length;
}

static struct kobject *parent_of(struct dd_control *control)
{
	return &disk_to_dev(dm_disk(control->base->md))->kobj;
}

int dd_sysfs_add(struct dd_control *control)
{
	struct dd_sysfs *sysfs = kzalloc(sizeof(*sysfs), GFP_KERNEL);
	unsigned int i;
	int err;

	if (!sysfs)
		return -ENOMEM;
	for (i = 0; i < FILES; i++) {
		struct dd_file *file = &sysfs->files[i];
		struct attribute *attribute = &file->attribute.attr;
		const bool is_setting = i < DD_SETTING_COUNT;

		file->control = control;
		file->number = is_setting ? i : i - DD_SETTING_COUNT;
		file->attribute.show = is_setting ? show_setting : show_counter;
		file->attribute.store = is_setting ? store_setting : NULL;
		sysfs_attr_init(attribute);
		attribute->name = is_setting ? dd_settings[i].key : dd_counters[file->number].key;
		attribute->mode = is_setting ? 0644 : 0444;
		sysfs->attributes[i] = attribute;
	}
	sysfs->group.name = DD_TARGET_NAME;
	sysfs->group.attrs = sysfs->attributes;

	err = sysfs_create_group(parent_of(control), &sysfs->group);
	if (err)
		kfree(sysfs);
	else
		control->sysfs = sysfs;
	return err;
}

/* Waits for whoever is reading or writing a file. */
void dd_sysfs_remove(struct dd_control *control)
{
	if (!control->sysfs)
		return;
	sysfs_remove_group(parent_of(control), &control->sysfs->group);
	kfree(control->sysfs);
	control->sysfs = NULL;
}
